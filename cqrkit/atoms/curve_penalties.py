"""Penalties on whole curves."""

from dataclasses import dataclass

__all__ = ["CurveLasso"]


@dataclass(frozen=True)
class CurveLasso:
    """An adaptive group penalty on each varying coefficient."""

    lam: float | str = "bic"
