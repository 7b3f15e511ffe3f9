"""Solution methods. None knows a particular model."""
