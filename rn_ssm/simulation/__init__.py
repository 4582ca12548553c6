"""Paths of a model: exactly by the SSA, or in Euler-multinomial steps."""
