"""Whole trajectories given the data, and their scenarios."""
