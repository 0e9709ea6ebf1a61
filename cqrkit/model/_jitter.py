"""Jitter a discrete response, so that its quantiles move smoothly with the columns."""

import numpy as np

from ..data import Data
from ..errors import ParameterError
from ..support._arguments import generator
from ..support._stats import Array
from ..support._types import Seed

_MOST_ROWS = 20_000_000  # after repeated rows have been taken apart
_HEAP = 0.1  # the share of the rows on one value, from which jitter must really spread them
_FINEST = 0.01  # the least step that does, over the response's scale


def jittered(data: Data, random_state: Seed) -> Data:
    """Add uniform noise of mean 0 to the response, as wide as the step between its values.

    This is Machado and Santos Silva's (2005) remedy for counts, centred. Identical rows, which
    `Data` holds as one, are taken apart so that each gets noise of its own.
    """
    counts = np.where(data.weights % 1 == 0, data.weights, 1)
    if counts.sum() > _MOST_ROWS:
        raise ParameterError(
            f"jitter=True gives each of the {counts.sum():,.0f} counted rows its own noise, and "
            f"the limit is {_MOST_ROWS:,}; use smaller weights, or SquaredError() without jitter."
        )
    step = _step(data)
    tied = np.bincount(np.unique(data.y, return_inverse=True)[1], data.weights).max() / data.n
    if tied > _HEAP and 0 < step < _FINEST * data.residual_scale(data.y):
        raise ParameterError(
            f"{tied:.0%} of the rows share one value of {data.y_name!r}, but its other values lie "
            f"only {step:.2g} apart, so jitter would not spread them. Drop jitter, and fit "
            "SquaredError() or quantiles that lie beyond the tied value."
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    noise = generator(random_state).uniform(-0.5, 0.5, len(rows))
    return data.subset(rows).changed(
        y=data.y[rows] + step * noise,
        jitter=step * noise,
        weights=(data.weights / counts)[rows],
        held_at=_places(data, counts.astype(int)),
    )


def _places(data: Data, counts: Array) -> Array:
    """Give each given row the first of its own copies, or -1 as before for a weight of 0."""
    given = np.flatnonzero(data.held_at >= 0)
    given = given[np.argsort(data.held_at[given], kind="stable")]
    held, weights = data.held_at[given], data.given_weights[given]
    before = np.cumsum(weights) - weights
    within = np.rint(before - before[np.searchsorted(held, held)]).astype(int)
    places = np.full(len(data.held_at), -1)
    places[given] = (np.cumsum(counts) - counts)[held] + np.minimum(within, counts[held] - 1)
    return places


def _step(data: Data) -> float:
    """Give the spacing of the lattice on which the response lies."""
    gaps = np.diff(np.unique(data.y))
    if not len(gaps):
        return 0.0
    if (gaps % 1 == 0).all() and gaps.max() < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(gaps[gaps > 1e-9 * gaps.max()].min())
