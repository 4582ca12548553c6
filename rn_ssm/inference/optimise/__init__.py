"""Maximising a log-density."""
