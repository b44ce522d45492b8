"""Counts, their intervals, and the file that keeps them."""
