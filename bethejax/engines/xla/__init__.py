"""The engine that runs a decoder as JAX traces it, on any device: a tile, and a queue for it."""
