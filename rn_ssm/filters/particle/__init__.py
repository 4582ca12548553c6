"""The bootstrap and bridge particle filters."""
