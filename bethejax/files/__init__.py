"""Reading and writing codes and received frames."""
