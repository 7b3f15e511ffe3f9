"""Time series from CSV, TSV and xlsx files."""
