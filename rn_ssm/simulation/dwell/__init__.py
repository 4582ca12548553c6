"""Paths with dwell times. After its variables, a state has columns for its memory of arrivals."""
