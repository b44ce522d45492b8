"""The machine: tiles, odds, stages, layers and the `Graph`."""
