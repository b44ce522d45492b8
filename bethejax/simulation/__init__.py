"""Channels, error-rate sweeps and their results."""
