"""What the best code of a given length and dimension can do."""
