"""The filters' protocol, methods as values, and each algorithm."""
