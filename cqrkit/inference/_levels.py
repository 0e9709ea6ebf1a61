"""How uncertain a fit with slopes by level is. docs/method.md gives the formulas.

A shrunk fit has the covariance of a joint fit's bands, for all its unknowns at once. Separate fits
each have their own, and only their mean needs more: how the levels' errors are correlated.
"""

from collections.abc import Sequence

import numpy as np

from ..model._by_level import Separate, Shrunk, composite_loss, weaker_fit
from ..model._fitted import per_fit
from ..problems._blocks import Block, BlockMatrix
from ..problems._levels import LevelRegression
from ..smoothers._level_curves import LevelCurves
from ..solvers._newton import LevelLoss
from ..support._algebra import smoothing_bias, summing_by, with_ridge
from ..support._stats import Array
from ..theory._variance import level_covariance
from ._results import Posterior


def shrunk_covariance(fitted: Shrunk) -> Array:
    """Give the covariance of ``β`` at one level, or of its mean over the levels."""
    mix = fitted.curves.shares @ fitted.problem.basis.functions
    return np.einsum("m,minj,n->ij", mix, covariance_by_function(fitted.whole or fitted), mix)


@per_fit
def covariance_by_function(fitted: Shrunk) -> Array:
    """Give the covariance of each function's share of ``β``, as (m, p, m, p)."""
    problem = fitted.problem
    count, size = problem.basis.functions.shape[1], len(problem.basis.constant)
    to_beta = problem.shared.to_user[0][problem.layout.design.size :]
    working = _of_unknowns(fitted)[: count * size, : count * size].reshape(count, size, count, size)
    return np.einsum("ia,manb,jb->minj", to_beta, working, to_beta, optimize=True)


def shrunk_posterior(fitted: Shrunk) -> Posterior:
    """Give the centre of the bands and its covariance, at one level or for the levels' mean."""
    whole, problem, shares = fitted.whole or fitted, fitted.problem, fitted.curves.shares
    readout = np.array(
        [problem.basis.gradient(np.outer(shares, row)) for row in problem.shared.to_user[0]]
    )
    centre = LevelCurves(weaker_fit(whole).curves.by_level, shares, lambda: None)
    data = fitted.data
    df = data.n_clusters - 1 if data.n_clusters else data.n - len(data.z_names)
    return Posterior(centre, problem.layout.design, readout @ _of_unknowns(whole) @ readout.T, df)


def shrunk_centre(fitted: Shrunk) -> Array:
    """Give the centre of the intervals for ``β``, at one level or for the levels' mean."""
    return fitted.curves.shares @ weaker_fit(fitted.whole or fitted).level_betas


@per_fit
def _of_unknowns(fitted: Shrunk) -> Array:
    """Give ``A (M + φ S) A`` for the weaker penalties, in working units times the response's."""
    data = fitted.data
    problem = weaker_fit(fitted).problem
    working = problem.working(problem.in_working_units(fitted.solution))
    theta, form = working.start, working.loss.smooth_form
    assert theta is not None and form is not None
    curvature = LevelLoss(working, form).hessian(theta, 0.0)[0]
    penalty = working.root.T @ working.root
    inverse = np.linalg.inv(with_ridge(curvature + penalty))
    per_copy = working.weights / data.counts
    meat = _row_gradients(working).score_covariance(per_copy, data.counts, data.clusters)

    size, design = len(problem.basis.constant), problem.layout.design
    places = [
        slice(first + place.start, first + place.stop)
        for first in range(0, size * problem.basis.functions.shape[1], size)
        for place in [*design.places, slice(design.size, size)]
    ]
    meat += smoothing_bias(inverse, curvature, meat, penalty, places)
    return inverse @ meat @ inverse * problem.shared.noise.scale**2


def _row_gradients(problem: LevelRegression) -> BlockMatrix:
    """Give each row's gradient in the unknowns, at the problem's start."""
    basis, form = problem.basis, problem.loss.smooth_form
    assert problem.start is not None and form is not None
    size, count = len(basis.constant), basis.functions.shape[1]
    blocks = []
    for (rows, columns, values), residuals in problem.in_blocks(problem.start, 0):
        slopes = form.derivative(residuals)
        crossed = (slopes @ basis.functions)[:, :, None] * values[:, None, :]
        of_offsets = (slopes @ basis.others) * (values @ basis.constant[columns])[:, None]
        places = np.r_[
            (size * np.arange(count)[:, None] + columns).ravel(), size * count : basis.size
        ]
        blocks.append(Block(rows, places, np.c_[crossed.reshape(len(values), -1), of_offsets]))
    return BlockMatrix(blocks, (len(problem.weights), basis.size))


@per_fit
def level_correlation(fitted: Separate) -> Array:
    """Give the correlation between the levels' errors: that of their scores, summed by cluster."""
    data, taus = fitted.data, composite_loss(fitted.settings).taus
    products = level_covariance(taus)
    if data.clusters is not None:
        sums = summing_by(data.clusters, data.counts) @ (
            taus - (data.y[:, None] < fitted.row_levels)
        )
        products = with_ridge(sums.T @ sums)
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def covariance_of_mean(fitted: Separate, by_level: Array) -> Array:
    """Give the covariance of the levels' mean ``β``, from each level's own as (q, p, p)."""
    errors = np.sqrt(np.einsum("kii->ki", by_level))[:, :, None]
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(by_level / (units * units.transpose(0, 2, 1)))
    halves = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    roots = fitted.curves.shares[:, None, None] * errors * halves
    return np.einsum("kl,kia,lja->ij", level_correlation(fitted), roots, roots, optimize=True)


def limits_of_mean(
    fitted: Separate, by_level: Sequence[tuple[Array, Array]], estimate: Array
) -> tuple[Array, Array]:
    """Give a band for the mean of the levels' effects, from each level's lower and upper limits."""
    limits: Array = np.array(by_level)
    is_open = np.isinf(limits).any(axis=(0, 1))
    lower, upper = np.einsum("k,ks...->sk...", fitted.curves.shares, np.where(is_open, 0, limits))
    middle, halves = (lower + upper).sum(axis=0) / 2, (upper - lower) / 2
    variance = np.einsum("k...,kl,l...->...", halves, level_correlation(fitted), halves)
    half = np.where(is_open, np.inf, np.sqrt(np.maximum(variance, 0)))
    return np.minimum(middle - half, estimate), np.maximum(middle + half, estimate)
