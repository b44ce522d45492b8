"""Ways to build a code."""
