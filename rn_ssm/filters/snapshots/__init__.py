"""Snapshots: each individual is scored against the distribution that the model predicts for it."""
