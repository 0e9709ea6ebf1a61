"""Fit any list of effects as one convex problem, with penalised splines for the curves."""
