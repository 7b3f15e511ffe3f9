"""The model library: each module defines `model`."""
