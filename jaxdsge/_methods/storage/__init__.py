"""Solutions in files, and solves that resume from them."""
