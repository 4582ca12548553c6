"""Data files: from bytes to cells, to a table with its times, to a model's series."""
