"""Experiments behind the error rates in docs/. Run each as `python -m studies.NAME`."""
