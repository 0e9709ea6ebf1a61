"""Robust semiparametric regression by composite quantiles."""
