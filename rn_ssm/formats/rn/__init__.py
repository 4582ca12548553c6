"""The `.rn` model format."""
