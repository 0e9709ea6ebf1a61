"""Choices made from the data: bandwidths, the number of levels and their weights."""
