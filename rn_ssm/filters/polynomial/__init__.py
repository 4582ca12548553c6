"""The polynomial projection filters."""
