"""Penalties on whole curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from ..support._arguments import strength
from ._penalty import Strength, lam_values
from ._sums import BasePenalty

__all__ = ["CurveLasso", "Structure"]


@dataclass(frozen=True)
class CurveLasso:
    """Wang and Xia's (2009) adaptive group penalty on whole curves, ``λ Σ_j ‖α_j‖ / ‖α̃_j‖``.

    ``‖α_j‖`` is a curve's root mean square over the data, and ``α̃`` is the unpenalised fit.
    The penalty only chooses the curves, which are then fitted without it. It keeps a curve that
    ``curve_constraints`` hold away from 0.

    With splines it acts in the joint problem. With the kernel, `CurveSelectStage` has the problem
    and the BIC, and ``β`` is found first, with every varying column in the model. Curves with no
    effect push an automatic bandwidth up, so that is chosen after a first selection at a narrow
    one.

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


@dataclass(frozen=True)
class Structure:
    """Decides for each varying column whether its coefficient is zero, constant or varying.

    Each curve is split into its mean over the rows and the rest, and each of the two parts gets the
    term of `CurveLasso` (Tang, Wang, Zhu and Song 2012). The parts that stay are then fitted
    without the penalty. It needs splines, and the model's ``structure_`` has the result.

    Parameters
    ----------
    lam : float, sequence of floats, "auto", "bic" or "cv", default "auto"
        The strength λ, the values to choose it from, or the rule that chooses it along a path.
    exempt : sequence of str or int
        Columns whose coefficients are left to vary: names, or positions among the varying columns.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=400)
    >>> frame = X.assign(y=y, idle=X.z1[::-1].to_numpy())
    >>> ck.fit("y ~ x2 | x1 + z1 + idle | u", frame, curve_penalty=ck.Structure()).structure_
    {'x1': 'varying', 'z1': 'constant', 'idle': 'zero'}
    """

    lam: Strength = "auto"
    _: KW_ONLY
    exempt: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        if (values := lam_values(self.lam)) is not None:
            object.__setattr__(self, "lam", tuple(values.tolist()))


CurvePenalty: TypeAlias = CurveLasso | Structure | BasePenalty
"""What ``curve_penalty`` takes."""
