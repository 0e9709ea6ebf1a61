"""Users' tables: files, frames, and the formulas that name their columns."""
