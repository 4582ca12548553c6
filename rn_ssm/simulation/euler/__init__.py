"""Euler-multinomial steps, for blocks of paths at once."""
