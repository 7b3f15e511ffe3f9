"""The parameterized expectations algorithm."""
