"""The linear noise approximation and the Gaussian projection filter."""
