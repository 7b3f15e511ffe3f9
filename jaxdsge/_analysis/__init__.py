"""What is computed from any solution."""
