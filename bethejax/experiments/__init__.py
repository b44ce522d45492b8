"""The experiment of the paper, and plots."""
