"""The one description of a problem, and what it compiles to."""
