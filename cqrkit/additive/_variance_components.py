"""The covariance of the random effects, by restricted maximum likelihood (REML).

The likelihood is that of the working least-squares problem. As in Bates, Mächler, Bolker and Walker
(2015), the errors' variance is profiled out, and a triangular root of the covariance is searched.
docs/method.md gives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import ndtri, stdtrit

from ..errors import DataError
from ..problems._groups import LeastSquares, for_each_group
from ..support._algebra import consecutive
from ..support._stats import Array
from ._rows import WorkingRows

_VARIANCES = 1e-4, 1e8  # the least and the most, over the variance of a group's own estimate
_ABSORBED = 1e-3  # the share of its degrees of freedom that the other terms leave an effect
_SETTLED = 1e-2  # the gradient, in standard errors of the parameters
_FALSE_ALARMS = 1e-3  # the chance that any group from a normal law is called an outlier
_MOST_OUTLYING = 0.1  # the share of the groups that may be


class GroupVariance(NamedTuple):
    """What was chosen for one random effect, with any multiplier standardised."""

    ridge: float  # the errors' variance over its own
    deviation: float  # its standard deviation
    unseen: float  # the variance that a new group adds; up to release 0.3.0, less than its own
    df: float  # behind that variance


def variance_components(
    rows: WorkingRows, penalty: Array, response: Array
) -> tuple[tuple[GroupVariance, ...], Array]:
    """Estimate the random effects' variances, and their correlation matrix.

    ``response`` is the working one less all the other terms, whose penalty is given.
    """
    fit, groups = rows.equations, rows.groups
    assert groups is not None
    same = np.zeros(groups.precision.shape, bool)  # marks the pairs of effects of one grouping
    for places in rows.design.groupings.values():
        same[np.ix_(places, places)] = True

    inverse, sizes = fit.inverse(penalty), np.array(groups.sizes)
    edf, alone = (same @ groups.by_effect(fit.group_edf(each)) for each in (inverse, None))
    spare = max(rows.data.n - np.vdot(inverse, fit.gram), rows.data.n / 10)
    if (absorbed := _absorbed(fit, inverse)).any():
        raise DataError(
            "The model's other columns tell all the groups of "
            f"{list(rows.design.group_places)[absorbed.argmax()]!r} apart, so its variance cannot "
            "be estimated; drop it, or them."
        )

    # The search is in units in which the present covariance, plus that of a group's own estimate,
    # is the identity. A parameter's standard error is then about 1.
    own = np.diag(sizes / groups.by_effect(rows.weights @ groups.matrix**2))
    present = np.linalg.inv(groups.precision)
    units, free = np.linalg.cholesky(present + own) / np.sqrt(2 * sizes), np.tril(same)

    def covariance(parameters: Array) -> tuple[Array, Array]:
        root = np.zeros(free.shape)
        root[free] = parameters
        return (root := units @ root) @ root.T + _VARIANCES[0] * own, root

    def objective(parameters: Array) -> tuple[float, Array]:
        relative, root = covariance(parameters)
        value, gradient, _ = criterion(relative)
        return value, (2 * units.T @ gradient @ root)[free]

    def criterion(relative: Array) -> tuple[float, Array, float]:
        changed = fit.with_precision(np.linalg.inv(relative))
        return _criterion(changed, penalty, response, moments, same, spare, rows.least_scale)

    moments = fit.moments(response)
    start = np.linalg.solve(units, np.linalg.cholesky(present + own / 100))[free]
    most = np.sqrt(_VARIANCES[1] * own.diagonal()).min() / np.abs(units).max()
    options = {"gtol": _SETTLED, "ftol": 0}
    found = minimize(
        objective, start, jac=True, bounds=[(-most, most)] * len(start), options=options
    )
    relative = covariance(found.x)[0]
    noise, deviations = criterion(relative)[2], np.sqrt(relative.diagonal())
    variances = noise * deviations**2
    columns = deviations**-2, np.sqrt(variances), variances, np.maximum(sizes * edf / alone, 1)
    law = tuple(GroupVariance(*each) for each in np.transpose(columns).tolist())
    return law, relative / np.outer(deviations, deviations)


def _absorbed(fit: LeastSquares, inverse: Array) -> Array:
    """Mark the random effects whose groups the other terms tell apart."""
    assert fit.groups is not None
    every = sparse.eye_array(len(fit.shifts), format="csr")
    prior = fit.groups.penalty_power(-1).diagonal()
    learnt, alone = (
        fit.groups.by_effect(1 - fit.group_covariances(each, every, every) / prior)
        for each in (inverse, None)
    )
    return learnt < _ABSORBED * alone / fit.groups.sizes


def _criterion(
    fit: LeastSquares,
    penalty: Array,
    response: Array,
    moments: Array,
    same: Array,
    spare: float,
    least_scale: float,
) -> tuple[float, Array, float]:
    """Twice the negative restricted log likelihood, its gradient, and the errors' variance.

    The gradient is in the covariance of one group's effects, relative to that variance.
    """
    groups = fit.groups
    assert groups is not None
    dense, effects = fit.coefficients(moments, penalty)
    squares = fit.weights @ (response - fit.fit(dense, effects)) ** 2
    squares += dense @ penalty @ dense + effects @ groups.penalty @ effects
    noise = squares / spare + least_scale**2
    sizes, precision = np.array(groups.sizes), groups.precision
    value = spare * np.log(noise) + fit.log_determinant(penalty)
    value -= 2 * sizes @ np.log(np.linalg.cholesky(precision).diagonal())

    # The posterior means of the products of each group's effects, summed over the groups.
    pairs = for_each_group(1.0 * np.tril(same), groups.sizes, groups.copies).tocoo()
    every = sparse.eye_array(len(effects), format="csr")
    products = fit.group_covariances(fit.inverse(penalty), every[pairs.row], every[pairs.col])
    products += effects[pairs.row] * effects[pairs.col] / noise
    effect, summed = np.repeat(np.arange(len(sizes)), sizes), np.zeros(same.shape)
    np.add.at(summed, (effect[pairs.row], effect[pairs.col]), pairs.data * products)
    summed += np.tril(summed, -1).T
    return value, sizes * precision - precision @ summed @ precision, noise


def outlier_weights(rows: WorkingRows, effects: Array) -> Array:
    """Weight each group: by 1, or by ``1 / z²`` if one of its rough effects is an outlier at ``z``.

    That gives an outlying group a variance of its own (Gumedze, Welham, Gogel and Thompson 2010).
    """
    groups, every = rows.groups, sparse.eye_array(len(effects), format="csr")
    assert groups is not None
    variances = groups.penalty_power(-1).diagonal()
    variances -= rows.equations.group_covariances(None, every, every)
    scores = effects / np.sqrt(np.maximum(variances, np.finfo(float).eps))
    is_tested = (groups.matrix != 0).sum(axis=0) > 1  # one far row may be an outlier itself
    distances = [np.ones(size) for size in groups.sizes]
    for own, at in zip(distances, consecutive(groups.sizes), strict=True):
        if (tested := is_tested[at]).any():
            own[tested] = _outliers(scores[at][tested], len(distances))
    return _group_weights(rows, distances)


def improbable_weights(rows: WorkingRows, effects: Array, law: Sequence[GroupVariance]) -> Array:
    """Weight each group in the same way, if its effect is far out in the law that it was fitted by.

    A wild row in a small group has a bounded pull, but the effect that it gives the group grows
    with the variance. Each would otherwise raise the other from one round to the next.
    """
    assert rows.groups is not None
    limit = -ndtri(_FALSE_ALARMS / (2 * len(effects)))
    places = zip(consecutive(rows.groups.sizes), law, strict=True)
    distances = [np.abs(effects[at]) / each.deviation for at, each in places]
    return _group_weights(rows, [np.where(own > limit, own, 1) for own in distances])


def _group_weights(rows: WorkingRows, distances: list[Array]) -> Array:
    """Give all the effects of a group the weight ``1 / z²`` of its farthest one."""
    for places in rows.design.groupings.values():
        largest = np.max([distances[j] for j in places], axis=0)
        for j in places:
            distances[j] = largest
    return np.concatenate(distances) ** -2.0


def _outliers(values: Array, tests: int) -> Array:
    """Each outlier's distance from the other values, in their standard deviations; else 1.

    This is Rosner's (1983) generalised extreme Studentised deviate test, one of so many ``tests``.
    """
    values = values - np.median(values)
    order, distances = np.argsort(np.abs(values)), np.ones(len(values))
    # The value at each of these places is compared with all those before it.
    places = np.arange(max(int((1 - _MOST_OUTLYING) * len(values)), 3), len(values))
    means, squares = (np.cumsum(values[order] ** power)[places - 1] / places for power in (1, 2))
    deviations = np.sqrt(np.maximum(squares - means**2, 0) * (places + 1) / (places - 1))
    limits = -stdtrit(places - 1, _FALSE_ALARMS / (2 * tests * (places + 1))) * deviations
    is_far = (np.abs(values[order[places]] - means) > limits) & (deviations > 0)
    if is_far.any():
        first = is_far.argmax()
        outlying = order[places[first] :]
        distances[outlying] = np.abs(values[outlying] - means[first]) / deviations[first]
    return distances
