"""Moment equations and their solution, which several filters share."""
