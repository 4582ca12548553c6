"""`filter`, `smooth` and `Tracker`, and their result."""
