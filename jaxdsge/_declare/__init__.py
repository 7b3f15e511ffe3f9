"""Declarations: what a user writes, and its flattened form."""
