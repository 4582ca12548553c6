"""Stochastic reaction networks as state-space models for the `particles` library."""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed once, in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
