"""What the two kinds of penalty on the linear coefficients share."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from ..support._arguments import flag, strength


@dataclass(frozen=True)
class Penalty:
    """The options of every penalty. Subclass `ConcavePenalty` or `ConvexPenalty`, not this.

    Parameters
    ----------
    lam : float, "bic" or "cv", default "bic"
        The strength λ, or how to choose it along a path.
    standardize : bool, default True
        Apply the penalty in units where the unpenalised residuals have robust scale 1 and each
        column has standard deviation 1.
    exempt : sequence of str or int
        Linear columns left unpenalised: names, or positions among the linear columns.
    """

    lam: float | Literal["bic", "cv"] = "bic"
    _: KW_ONLY
    standardize: bool = True
    exempt: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        strength(self.lam, "bic", "cv")
        flag("standardize", self.standardize)
