"""Gradient checks, linear response and training."""
