"""The model of the errors' scale: its logarithm is a sum of one small curve for each column.

It weights the rows, shapes the predicted quantiles, and steadies the robust standard errors.
docs/method.md defines it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..data import Data
from ..effects._bsplines import phases
from ..effects._design import Term
from ..effects._list import Effects
from ..effects._priors import gentle_prior
from ..effects.curve import Curve
from ..problems._blocks import BlockMatrix
from ..support._algebra import consecutive, contrasts, pseudo_inverse, summing_by, with_ridge
from ..support._columns import Predictors
from ..support._stats import Array, group_scales, quantile, thin
from ._averaging import Hyperprior, Moments, updated_penalty

_MOST_ROWS = 20_000  # to which it is fitted
_MOST_CURVES = 16  # for the columns that show the most
_PIECES = 6  # of each curve, at 200 rows
_WAVES = 3  # of a column's ranks, against which the spread is tested
_FALSE_ALARMS = 0.01  # the chance of naming a source when the spread is equal
_TAIL = 4.0  # degrees of freedom of the t law whose scale is fitted: outliers count for little
_FINEST = 0.01  # of the errors' scale: a residual counts as at least this, so 0 has a logarithm
_MOST_STEPS = 8  # of Fisher scoring, which need not settle where many residuals are tied
_SETTLED = 0.1  # the root mean square of a step, in the log of the spread
_HYPERPRIOR = Hyperprior(flat_odds=0.2, cost=0.0, largest=1.0)
_RIDGE = 10.0  # rows, as which the penalty counts at the start
_LEAST_NOISE = 0.1  # the variance of the scores, which residuals of one size would make 0
QUIET = 0.2  # of the spreads' root mean square: a row with less is as good as free of noise
_MEDIAN_DISTANCE = 0.6745  # of a normal law from its centre, in standard deviations


class Candidate(NamedTuple):
    """A column that the spread may depend on."""

    position: int  # by which its owner knows it
    values: Array
    period: float | None = None


@dataclass(frozen=True)
class Spread:
    """A fitted spread, relative to its geometric mean over the rows.

    Attributes
    ----------
    positions : tuple of int
        Of the column that each term reads.
    terms : tuple of Term
    coefficients : ndarray
        A constant, and then each term's.
    limits : tuple of float
        Of its logarithm over the rows that were fitted. New rows stay within them.
    sources : tuple of int
        The positions of the columns that it clearly changes with.
    """

    positions: tuple[int, ...]
    terms: tuple[Term, ...]
    coefficients: Array
    limits: tuple[float, float]
    sources: tuple[int, ...] = ()

    def at(self, columns: Sequence[Array]) -> Array:
        """The spread of some rows, given all their columns."""
        return np.exp(np.clip(self.added_up(self.coefficients, columns), *self.limits))

    def added_up(self, coefficients: Array, columns: Sequence[Array]) -> Array:
        """Add up the terms, for any coefficients, or for each column of them."""
        total = np.zeros((len(columns[0]), *coefficients.shape[1:])) + coefficients[0]
        for position, term, place in zip(
            self.positions, self.terms, _places(self.terms), strict=True
        ):
            total += term.at([columns[position]], coefficients[place])
        return total


class SpreadTest:
    """Some residuals, and the columns that their spread changes with.

    The weights sum to the number of independent rows. A residual counts as at least ``least``.
    Only some ``rows`` are used.

    Attributes
    ----------
    sources : list of int
        The positions of the columns that the spread clearly changes with, the clearest first.
    chosen : list of Candidate
        Those that show the most, on the rows that are used. Their curves are smoothed in turn, so
        an additive model takes the clearest first, and the order of its effects does not matter.
    residuals, weights, clusters : ndarray
        Of those rows.
    """

    def __init__(
        self,
        residuals: Array,
        fit: Array,
        candidates: Sequence[Candidate],
        weights: Array,
        clusters: Array | None,
        least: float,
        rows: Array,
        clearest_first: bool,
    ) -> None:
        self.residuals = residuals[rows]
        self.weights = weights[rows]
        self.clusters = (
            None if clusters is None else np.unique(clusters[rows], return_inverse=True)[1]
        )
        scales = group_scales(self.residuals, fit[rows], self.weights)
        self._least = max(least, _FINEST * np.sqrt(np.average(scales**2, weights=self.weights)))
        self.first_scores = self.scores(np.ones(len(rows)))

        chances = np.array([self._chance(each.values[rows]) for each in candidates])
        order = np.argsort(chances, kind="stable")
        self.count = len(candidates)
        self.sources = [
            candidates[j].position for j in order if chances[j] < _FALSE_ALARMS / self.count
        ]
        order = order[:_MOST_CURVES] if clearest_first else np.sort(order[:_MOST_CURVES])
        best = [candidates[j] for j in order if chances[j] < 1]
        self.chosen = [each._replace(values=each.values[rows]) for each in best]

    def scores(self, spread: Array) -> Array:
        """Each row's score for the log of its spread."""
        standardised = self.residuals / spread
        middle = quantile(standardised, 0.5, self.weights)
        distances = np.hypot(standardised - middle, self._least / spread)
        scale = quantile(distances, 0.5, self.weights) / _MEDIAN_DISTANCE
        squares = np.minimum(distances / scale, 1e6) ** 2
        sizes = squares / (_TAIL + squares)
        slope = np.average(2 * sizes * (1 - sizes), weights=self.weights)
        return (sizes - np.average(sizes, weights=self.weights)) / slope

    def _chance(self, column: Array) -> float:
        """The p-value of a score test that the spread does not depend on a column."""
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        variance = np.average(self.first_scores**2, weights=self.weights)
        if len(counts) == 1 or variance < 1e-12:
            return 1.0
        ranks = (np.cumsum(counts) - counts / 2) / len(column)
        waves = np.cos(np.pi * np.outer(np.arange(1, _WAVES + 1), ranks))[:, places]
        waves -= (waves @ self.weights / self.weights.sum())[:, None]
        inverse, df = pseudo_inverse((waves * self.weights) @ waves.T * variance, scaled=False)
        pulls = waves * (self.weights * self.first_scores)
        statistic = pulls.sum(axis=1) @ inverse @ pulls.sum(axis=1)
        if self.clusters is None or not self.clusters.any():
            return float(chdtrc(df, statistic))
        # Errors that a cluster shares make the score vary more, by a factor that its sums show.
        sums = np.array([np.bincount(self.clusters, each) for each in pulls])
        sums -= sums.mean(axis=1, keepdims=True)
        inflation = max(np.sum(inverse * (sums @ sums.T)) / df, 1.0)
        return float(fdtrc(df, self.clusters.max(), statistic / inflation / df))


class SpreadFit:
    """The fit of the spread to a test's residuals and columns, by Fisher scoring.

    Attributes
    ----------
    spread : Spread
    weights : ndarray
        Of the rows that are used.
    floor : float
        The spread below which a row's residual shows more of the fit's own error than of noise.
    is_noisy : ndarray
        Marks those of the rows that are not below it.
    """

    def __init__(self, test: SpreadTest) -> None:
        self._test = test
        self.weights = test.weights
        # Among many columns some fit by chance, so each must show more.
        odds = _HYPERPRIOR.flat_odds * max(test.count / _MOST_CURVES, 1)
        self._hyperprior = _HYPERPRIOR._replace(flat_odds=odds)
        curves = [_curve(each) for each in test.chosen]
        terms = tuple(map(_term, curves))
        columns = [t.columns([each.values]) for t, each in zip(terms, test.chosen, strict=True)]
        self._matrix = BlockMatrix.of_dense(np.column_stack([np.ones(len(self.weights)), *columns]))
        self._gram = self._matrix.gram(self.weights)
        priors = [
            gentle_prior(c.bsplines).carried(t.to_basis) for c, t in zip(curves, terms, strict=True)
        ]
        self._terms = list(zip(_places(terms), priors, strict=True))
        coefficients = self._settle()
        squares = np.exp(2 * self._logarithm)
        self.floor = QUIET * float(np.sqrt(np.average(squares, weights=self.weights)))
        self.is_noisy = squares >= self.floor**2
        limits = float(self._logarithm.min()), float(self._logarithm.max())
        positions = tuple(each.position for each in test.chosen)
        self.spread = Spread(positions, terms, coefficients, limits, tuple(test.sources))

    def _settle(self) -> Array:
        self._logarithm = np.zeros(len(self.weights))
        self._scores = self._test.first_scores
        self._penalty = self._light_penalty()
        coefficients = np.zeros(len(self._gram))
        longest = -np.log(_FINEST)
        for _ in range(_MOST_STEPS if self._terms else 0):
            proposed, self._penalty = self._step(self._logarithm, self._scores, self._penalty)
            proposed[0] -= np.average(self._matrix @ proposed, weights=self.weights)
            last = self._logarithm
            # Among many tied residuals, each full step would overshoot by more than the last.
            if (length := np.abs(self._matrix @ proposed - last).max()) > longest:
                proposed = coefficients + (proposed - coefficients) * longest / length
                longest /= 2
            coefficients = proposed
            self._logarithm = self._matrix @ coefficients
            if np.average((self._logarithm - last) ** 2, weights=self.weights) < _SETTLED**2:
                break
            self._scores = self._test.scores(np.exp(self._logarithm))
        return coefficients

    def _light_penalty(self) -> Array:
        return np.diag(np.r_[0.0, np.full(len(self._gram) - 1, _RIDGE)])

    def _step(self, fit: Array | float, scores: Array, penalty: Array) -> tuple[Array, Array]:
        """Choose the penalties for ``fit + scores``. Returns its coefficients, and the penalty."""
        weights, clusters = self.weights, self._test.clusters
        moment = self._matrix.transposed_times(weights * (fit + scores))
        variance = max(np.average(scores**2, weights=weights), _LEAST_NOISE)
        meat = (
            None if clusters is None else self._matrix.score_covariance(scores, weights, clusters)
        )
        problem = Moments(self._gram, moment, weights.sum(), variance, meat, self._gram)
        penalty = updated_penalty(problem, penalty, self._terms, self._hyperprior)
        return np.linalg.solve(with_ridge(self._gram + penalty), moment), penalty

    def smoothed(self, scores: Array) -> Array:
        """Fit the same terms to other scores of about unit scale, and return the coefficients."""
        return self._step(0.0, scores, 10 * self._light_penalty())[0]  # most terms will be flat

    def standardised(self, clusters: Array | None) -> Array:
        """Divide each used row's residual by the spread fitted without that row or its cluster."""
        inverse = np.linalg.inv(with_ridge(self._gram + self._penalty))
        forms = self._matrix.quadratic_forms(inverse)
        if clusters is None:
            leverages = np.minimum(forms * np.minimum(self.weights, 1), 0.5)
            pulls = self._scores * leverages
        else:
            ((_, _, rows),) = self._matrix.blocks
            sums = summing_by(clusters, self.weights * self._scores) @ rows
            pulls = np.einsum("ij,ij->i", rows @ inverse, sums[clusters])
            leverages = np.minimum(np.bincount(clusters, forms * self.weights)[clusters], 0.5)
        return self._test.residuals * np.exp(pulls / (1 - leverages) - self._logarithm)


def spread_columns(rows: Predictors, centre: Array) -> list[Array]:
    """List all that a spread can depend on: the columns, and last the fitted value."""
    return [rows.u, *rows.x.T, *rows.z.T, *rows.further.T, centre]


def column_names(data: Data) -> list[str]:
    """Name the `spread_columns` but the last."""
    return [
        data.u_name if data.has_index else "",
        *data.x_names,
        *data.z_names,
        *data.further_names,
    ]


def examine_spread(
    data: Data,
    centre: Array,
    residuals: Array,
    named: str | tuple[str, ...] | None,
    effects: Effects | None,
    *,
    weights: Array | None = None,
    step: float = 0.0,
) -> SpreadTest:
    """Test the spread of residuals about a centre, against the named columns or else all.

    ``effects`` are those of an additive model, whose periods the spread takes too. ``weights`` take
    the place of the frequencies. ``step`` is that between tied responses.
    """
    columns = spread_columns(data.predictors(), centre)
    positions = {name: j for j, name in enumerate(column_names(data)) if name}
    names = [name for name in positions if name not in data.only_labels]  # labels have no order
    names = [name for name in names if not isinstance(named, tuple) or name in named]
    candidates = []
    for name in names:
        values = columns[positions[name]]
        for period in (effects.periods(name) if effects else None) or [None]:
            own = values if period is None else phases(values, period, name)
            candidates.append(Candidate(positions[name], own, period))
    # With one column, the fitted value is a function of it and says no more.
    if not isinstance(named, tuple) and len(names) > 1 and np.ptp(centre) > 100 * data.rounding:
        candidates.append(Candidate(len(columns) - 1, centre))
    weights = data.counts if weights is None else weights
    rows = thin(data.row_order, _MOST_ROWS)
    least = max(step / 2, 1e3 * data.rounding)
    return SpreadTest(
        residuals, centre, candidates, weights, data.clusters, least, rows, effects is not None
    )


def weighting_spread(
    data: Data,
    centre: Array,
    residuals: Array,
    named: str | tuple[str, ...] | None,
    effects: Effects | None,
) -> Array | None:
    """Fit the spread by which to weight each row. Returns None unless it is clearly unequal."""
    test = examine_spread(data, centre, residuals, named, effects)
    if not test.sources:  # needless weights cost precision
        return None
    found = SpreadFit(test)
    # Without the floor, rows that have no noise would outweigh all the rest.
    return np.maximum(found.spread.at(spread_columns(data.predictors(), centre)), found.floor)


def _curve(candidate: Candidate) -> Curve:
    curve = Curve(candidate.position, period=candidate.period)
    pieces = int(_PIECES * (len(candidate.values) / 200) ** 0.2)
    curve.prepare_with_pieces(pieces, candidate.values)
    return curve


def _term(curve: Curve) -> Term:
    size = curve.bsplines.size
    return Term(curve, contrasts(size).T, np.zeros(size - 1))


def _places(terms: Sequence[Term]) -> list[slice]:
    return consecutive((term.size for term in terms), start=1)
