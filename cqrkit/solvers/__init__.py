"""Solvers. They know arrays, not statistics, and are all private."""
