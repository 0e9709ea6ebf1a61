"""Solvers, and the MPS writer. They know arrays, not statistics."""
