"""Channels and their noise levels."""
