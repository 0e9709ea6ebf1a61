"""How the errors' spread changes with the index, the columns and the fitted value.

The logarithm of the mean absolute error is a sum of simple terms. Each term has a ridge penalty
that is estimated from the data, so a term that explains nothing shrinks away, and errors of equal
spread get an almost constant one.

This is not the spread that ``spread=`` fits, in `model/_spread.py`. That one weights the rows and
predicts for new ones, at the cost of a spline for each column. This one runs for every summary, so
it must be quick with any number of columns, and it tests each term so that a note can name it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..support._stats import Array, mean_sd, quantile

_MOST_ROWS = 30_000  # to which the terms are fitted
_MOST_TERMS = 40
_FEWEST_ROWS = 8  # of a dummy, for it to have a spread of its own
_ROUNDS = 12
_CLIP = 2.5  # mean absolute errors, beyond which a residual counts no further
_CLIPPED_MEAN = 0.9  # of absolute errors so clipped, roughly; it sets only the spread's unit
_WIDEST = 4.0  # the most by which a row's log spread may differ from the mean
_FALSE_ALARMS = 0.01  # the chance of naming a source when the spread is equal

_Rows = Array | slice


@dataclass(frozen=True)
class ErrorSpread:
    """Each row's spread, and the sources that it clearly changes with, the clearest first."""

    values: Array
    sources: list[str]


@dataclass(frozen=True)
class _Term:
    """Columns that share one penalty. Each is less likely to matter than the one before."""

    source: str
    columns: Callable[[_Rows], Array]


def fit_spread(
    residuals: Array,
    weights: Array,
    index: tuple[str, Array] | None,
    columns: list[tuple[str, Array]],
    clusters: Array | None = None,
) -> ErrorSpread:
    """Fit the spread of residuals that are not all 0.

    The weights sum to the number of independent rows. The index, if there is one, is sorted.
    """
    sample = slice(None, None, 1 + len(residuals) // _MOST_ROWS)
    sizes = np.abs(residuals[sample])
    if not sizes.any():
        return ErrorSpread(np.full(len(residuals), np.abs(residuals).max()), [])
    sampled = weights[sample]
    level = np.log(1.2 * quantile(sizes[sizes > 0], 0.5, sampled[sizes > 0]))
    terms = [] if index is None else _index_terms(*index, weights)
    for name, column in columns:
        terms += _column_terms(name, column, sample, sampled)

    errors, variance, _ = _working_errors(sizes / np.exp(level), sampled)
    codes = None if clusters is None else np.unique(clusters[sample], return_inverse=True)[1]
    chances = [_chance(term.columns(sample), errors, variance, sampled, codes) for term in terms]
    order = np.argsort(chances, kind="stable")
    clear = [terms[j].source for j in order if chances[j] < _FALSE_ALARMS / len(terms)]
    chosen = [terms[j] for j in islice(order, _MOST_TERMS) if chances[j] < 1]
    logarithm = np.zeros(len(residuals))
    if chosen:
        # Among many terms some will fit by chance, so each must earn more to stay.
        strictness = 1 + np.log(len(terms)) / 5
        blocks = [term.columns(sample) for term in chosen]
        for term, (centre, slopes) in zip(
            chosen, _fit_terms(blocks, sizes / np.exp(level), sampled, strictness), strict=True
        ):
            logarithm += term.columns(slice(None)) @ slopes - centre @ slopes
    values = np.exp(level + np.clip(logarithm, -_WIDEST, _WIDEST))
    return ErrorSpread(values, list(dict.fromkeys(clear)))


def _index_terms(name: str, u: Array, weights: Array) -> list[_Term]:
    """Give a trend and some waves in the rank of the index."""
    mass = np.r_[0, np.cumsum(weights)]
    rank = (mass[u.searchsorted(u, "left")] + mass[u.searchsorted(u, "right")]) / (2 * mass[-1])
    waves = np.arange(2, min(int(1.2 * mass[-1] ** 0.2) + 2, 13))
    terms = [_Term(name, lambda rows: np.cos(np.pi * rank[rows, None]))]
    if len(waves):
        terms.append(_Term(name, lambda rows: np.cos(np.pi * rank[rows, None] * waves)))
    return terms


def _column_terms(name: str, column: Array, sample: slice, weights: Array) -> list[_Term]:
    """Give a straight line in a column and, if it has over two values, a V about its median."""
    low, middle, high = quantile(column[sample], [0.01, 0.5, 0.99], weights)
    if low == high:
        low, high = column.min(), column.max()
    if weights @ (column[sample] != middle) < _FEWEST_ROWS:
        return []

    def line(rows: _Rows) -> Array:
        return np.clip(column[rows, None], low, high) - middle

    blunting = 0.2 * mean_sd(line(sample), weights)[1]
    terms = [_Term(name, line)]
    if len(np.unique(line(sample))) > 2:
        terms.append(_Term(name, lambda rows: np.sqrt(np.abs(line(rows)) + blunting)))
    return terms


def _working_errors(ratios: Array, weights: Array) -> tuple[Array, float, float]:
    """Give each row's pull on the log spread, the pulls' variance, and the pull on its level."""
    clipped = np.minimum(ratios, _CLIP)
    mean = np.average(clipped, weights=weights)
    slope = max(np.average(ratios * (ratios < _CLIP), weights=weights), mean / 4)
    errors = (clipped - mean) / slope
    variance = max(np.average(errors**2, weights=weights), 0.05)
    return errors, variance, np.log(mean / _CLIPPED_MEAN)


def _chance(
    block: Array, errors: Array, variance: float, weights: Array, clusters: Array | None
) -> float:
    """Give the p-value of one term alone, by a score test."""
    centred = block - np.average(block, axis=0, weights=weights)
    if not np.ptp(block, axis=0).all():
        return 1.0
    score = centred.T @ (weights * errors)
    information = (centred.T * weights) @ centred
    inverse = np.linalg.pinv(information, 1e-9, hermitian=True) / variance
    statistic = score @ inverse @ score
    df = block.shape[1]
    if clusters is None or not clusters.any():
        return float(chdtrc(df, statistic))
    # Errors that a cluster shares make the score vary more, by a factor that its sums show.
    sums = np.array([np.bincount(clusters, weights * errors * column) for column in centred.T])
    sums -= sums.mean(axis=1, keepdims=True)
    inflation = max(np.sum(inverse * (sums @ sums.T)) / df, 1.0)
    return float(fdtrc(df, clusters.max(), statistic / inflation / df))


def _fit_terms(
    blocks: list[Array], sizes: Array, weights: Array, strictness: float
) -> Iterator[tuple[Array, Array]]:
    """Yield each term's centre and slopes, by Fisher scoring with MacKay's update of the priors."""
    design = np.hstack(blocks)
    widths = [block.shape[1] for block in blocks]
    owner = np.repeat(np.arange(len(blocks)), widths)
    centres, scales = mean_sd(design, weights)
    scales *= np.concatenate([(2 + np.arange(width)) / 2 for width in widths])
    design = (design - centres) / scales
    gram = (design.T * weights) @ design
    slopes = np.zeros(len(owner))
    priors = np.full(len(blocks), 0.1)  # the variance of each term's slopes
    level = 0.0
    for _ in range(_ROUNDS):
        logarithm = level + np.clip(design @ slopes, -_WIDEST, _WIDEST)
        errors, variance, shift = _working_errors(sizes / np.exp(logarithm), weights)
        posterior = np.linalg.inv(gram / variance + np.diag(1 / priors[owner]))
        slopes = posterior @ (design.T @ (weights * errors) + gram @ slopes) / variance
        spent = np.bincount(owner, 1 - posterior.diagonal() / priors[owner])
        priors = np.bincount(owner, slopes**2) / np.maximum(spent, 1e-9) / strictness
        priors = np.clip(priors, 1e-9, 10)
        level += shift
    for j in range(len(blocks)):
        yield centres[owner == j], (slopes / scales)[owner == j]
