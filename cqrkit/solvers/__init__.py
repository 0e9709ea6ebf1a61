"""Solvers. Each says which problems it supports, and `_chooser.py` picks among them."""
