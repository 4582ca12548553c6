"""Judging models: by their forecasts, and by their likelihoods and evidence."""
