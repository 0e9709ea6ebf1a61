"""Shared helpers: checks of arguments and columns, summaries, workers and safe writing."""
