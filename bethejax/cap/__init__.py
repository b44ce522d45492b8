"""The guard on the LLR cap. docs/cap.md tells its rule."""
