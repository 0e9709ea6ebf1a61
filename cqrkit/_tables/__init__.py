"""Users' tables: files, frames, and the formulas that name their columns."""

from .reader import read_table

__all__ = ["read_table"]
