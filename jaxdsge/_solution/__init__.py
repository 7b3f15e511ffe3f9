"""The one shape of a solution, and its simulation."""
