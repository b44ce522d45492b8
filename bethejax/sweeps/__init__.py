"""The engine behind `sweep`: frames, their schedule, and workers."""
