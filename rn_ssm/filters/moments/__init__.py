"""Moment equations and their solution, which the Gaussian and gamma filters share."""
