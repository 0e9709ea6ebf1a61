"""Efficiency theory, standard errors, bands and tests."""
