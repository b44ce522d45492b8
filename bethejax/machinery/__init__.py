"""What the drivers are built from: batches, tiles, lanes, threads, and rules for JAX."""
