"""Penalties on the linear coefficients at work: their units, their path and the choice of λ."""
