"""The exact filter: finite state projection of the master equation."""
