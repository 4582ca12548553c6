"""The gamma projection filter, and gamma moment closure."""
