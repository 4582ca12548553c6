"""The method `auto`: it chooses a method for the data at hand, and checks its answer."""
