"""Value iteration: `method` is the entry, and says how the other files fit together."""
