"""What the bands and the tests return. Pickles name this module."""

from dataclasses import dataclass

from ..support._stats import Array


@dataclass(frozen=True, eq=False)
class Bands:
    """Confidence bands for the baseline and the varying coefficients.

    Attributes
    ----------
    u : ndarray of shape (m,)
        Index values; days for a datetime index.
    names : list of str
        ``"baseline"``, then the varying columns.
    estimate : ndarray of shape (m, 1 + d)
        The model's own curves.
    lower, upper : ndarray of shape (m, 1 + d)
        They allow for the smoothing bias, so they are not symmetric about the estimate. They are
        infinite where a curve has no data behind it.
    level : float
    simultaneous : bool
        Whether the level holds for each whole curve, rather than at each point.
    """

    u: Array
    names: list[str]
    estimate: Array
    lower: Array
    upper: Array
    level: float
    simultaneous: bool

    def __repr__(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        return f"Bands({100 * self.level:g}% {kind}, {self.names}, {len(self.u)} points)"


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        About ``χ²(df)`` if the hypothesis is true.
    df : int
    p_value : float
    """

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        shown = f"statistic={self.statistic:.4g}, df={self.df}, p_value={self.p_value:.3g}"
        return f"HypothesisTest({shown})"
