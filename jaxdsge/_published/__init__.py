"""Published results, and the runs that reproduce them."""
