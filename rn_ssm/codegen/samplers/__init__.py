"""Exact binomial, Poisson, gamma and normal draws for a block of items, as vector code."""
