"""A user's time series, and their dates."""
