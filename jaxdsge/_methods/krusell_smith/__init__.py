"""Heterogeneous households under aggregate risk, who forecast by a fitted law of motion."""
