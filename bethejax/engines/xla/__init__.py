"""The engine that runs the decoder as JAX wrote it, on any device: a tile, and a queue for its lanes."""
