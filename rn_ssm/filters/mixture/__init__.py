"""The mixture filter: projection onto weighted Gaussians, for several species."""
