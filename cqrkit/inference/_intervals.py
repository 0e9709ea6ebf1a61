"""Standard errors, intervals and tests for the linear coefficients, by either ``cov_type``."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from ..errors import DataError, ParameterError
from ..model._additive import AdditiveFit
from ..model._fit import Fit, per_fit
from ..model._separate import Stack
from ..support._algebra import pseudo_inverse
from ..support._arguments import listing, number, positions
from ..support._columns import read_matrix, read_vector
from ..support._stats import Array
from ._errors import errors, is_robust
from ._results import HypothesisTest
from ._row_scores import error_factors
from ._sandwich import covariance_of_mean, degrees_of_freedom, sandwich


@per_fit
def kept_covariance(fitted: Fit) -> Array:
    """The covariance of the coefficients that selection has kept."""
    if not (kept := fitted.kept).any():
        return np.empty((0, 0))
    if isinstance(fitted, Stack):
        by_level = np.array([covariance(part)[np.ix_(kept, kept)] for part in fitted.parts])
        sd = np.sqrt(np.einsum("kii->ki", by_level))
        units, shared = np.where(sd > 0, sd, 1.0), np.zeros((len(sd), len(kept)))
        for own, part in zip(shared, fitted.parts if fitted.effects.random else (), strict=False):
            own[part.kept] = sandwich(part).sampling.shared.diagonal()
        values, vectors = np.linalg.eigh(by_level / (units[:, :, None] * units[:, None, :]))
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.swapaxes(1, 2)
        return covariance_of_mean(fitted, sd[:, :, None] * roots, shared[:, kept] / units**2)
    found = sandwich(fitted).covariance
    if fitted.data.fixed is not None:
        shift = identifying_shift(fitted)
        found = shift @ found @ shift.T
    return (found + found.T) / 2


def profile_design(fitted: Fit) -> Array:
    """The kept linear columns, with the curves or the mean taken out."""
    data, design = fitted.data, fitted.profile.design[:, fitted.kept]
    return design if data.has_effects else design - data.weights @ design / data.n


def identifying_shift(fitted: Fit) -> Array:
    """The map that moves coefficients of collinear columns to where the constraints hold.

    It leaves the fit as it is, and is the identity for columns that are not collinear.
    """
    assert fitted.data.fixed is not None
    design, fixed = profile_design(fitted), fitted.data.fixed[:, fitted.kept]
    lengths = np.linalg.norm(design, axis=0)
    values, vectors = np.linalg.eigh((design / lengths).T @ (design / lengths))
    idle = vectors[:, : len(values) - pseudo_inverse(design.T @ design)[1]] / lengths[:, None]
    return np.eye(len(lengths)) - idle @ np.linalg.pinv(fixed @ idle) @ fixed


def covariance(fitted: Fit) -> Array:
    """The covariance of ``β``, as (p, p). It is 0 for columns that selection dropped."""
    active = fitted.kept
    out = np.zeros((len(active), len(active)))
    out[np.ix_(active, active)] = kept_covariance(fitted)
    return out


def standard_errors(fitted: Fit) -> Array:
    """The standard errors of ``β``, as (p,)."""
    out = np.zeros(len(fitted.beta))
    out[fitted.kept] = np.sqrt(kept_covariance(fitted).diagonal())
    return out


def is_exact(fitted: Fit) -> bool:
    """Whether the fit passes through every row."""
    if is_robust(fitted):
        return errors(fitted).exact
    return all(error_factors(part).r2 <= fitted.data.rounding**2 for part in fitted.parts)


@per_fit
def coefficient_df(fitted: Fit) -> Array:
    """The degrees of freedom of each coefficient's t ratio. Infinity means a normal law."""
    out = np.full(len(fitted.beta), np.inf)
    if is_robust(fitted):
        active = np.flatnonzero(fitted.kept)
        for j, contrast in zip(active, np.eye(len(active)), strict=True):
            out[j] = _f_law(fitted, contrast[None])[1]
    return out


def _f_law(fitted: Fit, contrasts: Array) -> tuple[float, float]:
    """Find ``c`` and ``ν`` for which ``c W / m`` follows ``F(m, ν)``, as Hotelling's T² does."""
    own = fitted.middle if isinstance(fitted, Stack) else fitted  # all rest on the same rows
    every = np.zeros((len(contrasts), len(fitted.beta)))
    every[:, fitted.kept] = contrasts
    if not every[:, own.kept].any(axis=1).all():  # only other levels have kept a column
        return 1.0, np.inf
    for_scores, for_curvature = degrees_of_freedom(own, every[:, own.kept])
    spare = max(for_scores - len(contrasts) + 1, 1.0)
    noise = 1 / spare + 1 / for_curvature
    factor = 1 / (1 + (len(contrasts) - 1) / spare)
    return factor, max(1 / noise, 1.0) if noise else np.inf


def unshrunk_beta(fitted: Fit) -> Array:
    """The estimate that intervals and tests rest on. It must be free of shrinkage."""
    if isinstance(fitted, AdditiveFit) and fitted.is_by_level:
        return fitted.for_intervals.beta
    return fitted.beta


def conf_int(fitted: Fit, level: float) -> Array:
    """Confidence intervals for ``β``, as (p, 2)."""
    tail = (1 - number("level", level, below=1)) / 2
    multiplier = -stdtrit(coefficient_df(fitted), tail) if is_robust(fitted) else -ndtri(tail)
    centre, half = unshrunk_beta(fitted), multiplier * standard_errors(fitted)
    return np.c_[np.minimum(centre - half, fitted.beta), np.maximum(centre + half, fitted.beta)]


def p_values(fitted: Fit) -> Array:
    """Each coefficient's two-sided p-value, or NaN if its standard error is 0."""
    spread = standard_errors(fitted)
    ratios = -np.abs(unshrunk_beta(fitted)) / np.where(spread > 0, spread, np.nan)
    return 2 * (stdtr(coefficient_df(fitted), ratios) if is_robust(fitted) else ndtr(ratios))


def wald_p_value(fitted: Fit, matrix: Array, statistic: float) -> float:
    """The p-value of a Wald statistic for the rows of an (m, p) matrix."""
    count = len(matrix)
    if not is_robust(fitted):
        return float(chdtrc(count, statistic))
    if 0 < (clusters := fitted.data.n_clusters) <= count:
        raise DataError(
            f"{clusters} clusters can test at most {clusters - 1} hypotheses at once, and this "
            f"test has {count}; test fewer, or use smaller clusters."
        )
    factor, df = _f_law(fitted, matrix[:, fitted.kept])
    if np.isinf(df):
        return float(chdtrc(count, statistic))
    return float(fdtrc(count, df, factor * statistic / count))


def wald_test(fitted: Fit, columns: Any, value: Any) -> HypothesisTest:
    """Test ``Cβ = value`` by ``(Cβ − value)' (C V C')⁻¹ (Cβ − value)``."""
    matrix = _read_hypothesis(columns, fitted.data.z_names)
    target = read_vector(np.atleast_1d(value), "value").values[:, 0]
    if len(target) not in (1, len(matrix)):
        raise ParameterError(
            f"value has {len(target)} numbers for {len(matrix)} hypotheses; give one, or one each."
        )
    if (gone := matrix.any(axis=0) & ~fitted.kept).any():
        raise ParameterError(
            f"Selection dropped {listing(np.array(fitted.data.z_names)[gone].tolist())}, which "
            "leaves nothing to test; fit without the penalty, or exempt the column from it."
        )
    gap = matrix @ unshrunk_beta(fitted) - target
    if is_exact(fitted):
        units = fitted.data.units[1][len(fitted.data.x_names) : -1]
        holds = (np.abs(gap) <= 100 * fitted.data.rounding * (np.abs(matrix) @ (1 / units))).all()
        statistic = 0.0 if holds else np.inf
    else:
        contrasts = matrix[:, fitted.kept]
        of_gap = contrasts @ kept_covariance(fitted) @ contrasts.T
        statistic = float(gap @ pseudo_inverse(of_gap)[0] @ gap)
    return HypothesisTest(statistic, len(matrix), wald_p_value(fitted, matrix, statistic))


def with_terms_expanded(fitted: Fit, columns: Any) -> Any:
    """Replace each name of a formula's term by the names of its columns."""
    listed = [columns] if isinstance(columns, str) else columns
    if not (isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)):
        return columns
    return [column for name in listed for column in fitted.origin.terms.get(str(name), [name])]


def asked_columns(fitted: Fit, columns: Any) -> list[int]:
    """The positions of some linear columns or terms. None asks for all."""
    names = fitted.data.z_names
    if columns is None:
        return list(range(len(names)))
    return positions("columns", with_terms_expanded(fitted, columns), names)


def _read_hypothesis(columns: Any, names: tuple[str, ...]) -> Array:
    if not names:
        raise ParameterError(
            "wald_test needs linear columns, and this model has none; try constancy_test."
        )
    listed = isinstance(columns, list | tuple)
    if (listed and any(map(np.ndim, columns))) or getattr(columns, "ndim", 1) == 2:
        given = read_matrix(columns, "columns")
        matrix = given.values
        if given.named and set(given.names) == set(names):
            matrix = matrix[:, positions("columns", names, given.names)]
    else:
        wanted = np.array(positions("columns", columns, names), dtype=int)
        matrix = 1.0 * (wanted[:, None] == np.arange(len(names)))
    if matrix.shape[1] != len(names) or not len(matrix):
        raise ParameterError(
            f"columns must name some of {listing(names)}, or be a matrix with a row for each "
            f"hypothesis and {len(names)} columns; got the shape {matrix.shape}."
        )
    sizes = np.abs(matrix).max(axis=0)
    balanced = matrix / np.where(sizes > 0, sizes, 1)
    if pseudo_inverse(balanced @ balanced.T)[1] < len(matrix):
        raise ParameterError("A row of the matrix is 0 or follows from the others; drop it.")
    return matrix
