"""The Bethe free energy, and the graph arithmetic that decoders are written in."""
