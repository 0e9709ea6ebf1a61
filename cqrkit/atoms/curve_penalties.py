"""Penalties on whole curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from ..support._arguments import strength

__all__ = ["CurveLasso"]


@dataclass(frozen=True)
class CurveLasso:
    """Wang and Xia's (2009) adaptive group penalty on whole curves, ``λ Σ_j ‖α_j‖ / ‖α̃_j‖``.

    ``‖α_j‖`` is a curve's root mean square over the data, and ``α̃`` is the unpenalised fit.
    `CurveSelectStage` has the problem that is solved, and the BIC.

    The estimator finds ``β`` first, with every varying column in the model. It keeps a curve that
    ``curve_constraints`` hold away from 0. Curves with no effect push an automatic bandwidth up, so
    that is chosen after a first selection at a narrow one.

    Parameters
    ----------
    lam : float or "bic", default "bic"
        The strength λ, or how to choose it. λ has no units: among uncorrelated columns, a curve is
        dropped when the variance that it explains is below λ squared residual scales.
    exempt : sequence of str or int
        Varying columns that always stay: names, or positions among the varying columns.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> penalty = ck.CurveLasso(1e3, exempt=["x1"])
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], curve_penalty=penalty)
    >>> model.set_params(bandwidth=0.3).fit(X, y).varying_coef([0.5]) == 0
    array([[False,  True]])
    """

    lam: float | Literal["bic"] = "bic"
    _: KW_ONLY
    exempt: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        strength(self.lam, "bic")
