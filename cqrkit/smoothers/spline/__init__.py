"""Penalised splines: all the curves, and the linear columns, in one convex problem."""
