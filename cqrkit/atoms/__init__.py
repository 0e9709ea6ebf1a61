"""Losses, kernels and penalties: small immutable objects that give cvxpy expressions."""
