"""General numerics: the ODE stepper, linear algebra, resampling and threads."""
