"""Heterogeneous households: their decisions, their distribution and the markets they trade in."""
