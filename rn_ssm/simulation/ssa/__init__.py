"""Gillespie's stochastic simulation algorithm, in vector lanes."""
