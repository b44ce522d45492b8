"""The decoder contract and the update rules, one to a file."""
