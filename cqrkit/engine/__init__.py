"""Fit any list of effects, and the linear columns, as one convex problem."""
