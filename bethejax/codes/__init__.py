"""Parity-check matrices: storage, constructions, algebra and encoding."""
