"""From arrays of results to datasets and files."""
