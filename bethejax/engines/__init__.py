"""The two ways to run the loop of `decode`, and the choice between them."""
