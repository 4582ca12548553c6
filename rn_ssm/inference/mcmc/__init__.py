"""Sampling from a log-density."""
