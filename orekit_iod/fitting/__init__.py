"""Fitting orbits: priors, least squares, the verdict on a fit, and Orekit's confirmation."""
