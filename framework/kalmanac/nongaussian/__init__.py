"""Non-Gaussian observations: the posterior mode, importance sampling, and fitting by either."""
