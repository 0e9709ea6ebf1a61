"""How far the data let each level's effects depart from those that all the levels share.

Each effect is crossed with a few functions of the level. The first is 1, which gives the composite
fit. The others are orthogonal under the errors' density, so to first order each has a least-squares
problem of its own, and the rule for smoothness chooses its penalties. docs/method.md defines it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._list import Effects
from ..effects._priors import Prior, columns_prior
from ..errors import ParameterError
from ..support._algebra import block_diag
from ..support._arguments import one_of
from ..support._limits import MAX_COEFFICIENTS
from ..support._stats import Array
from ..theory._level_functions import MOST_FUNCTIONS, level_functions
from ._averaging import Belief, LeastSquares, updated_penalty
from ._smoothness import Smoothness, choose_smoothness
from ._spread import weighting_spread
from ._working import Point, WorkingRows, slopes_of

_FLAT_ODDS = 0.2  # that an effect does not depart: more gains under CQR, and loses far from it


@dataclass(frozen=True)
class Shrinkage:
    """All that was chosen from the data for a fit whose levels have their own coefficients.

    Attributes
    ----------
    smoothness : Smoothness
        Of the effects that the levels share.
    functions : ndarray of shape (q, m)
        Of the level. The first one's coefficients have the penalty of ``smoothness``.
    roots : tuple of ndarray
        For each later function, the root of the whole penalty on its working coefficients.
    precision : ndarray or None
        By which the rows are multiplied, if their spread is clearly unequal.
    """

    smoothness: Smoothness
    functions: Array
    roots: tuple[Array, ...]
    precision: Array | None = None

    def all_roots(self, data: Data) -> list[Array]:
        """Give the root of the whole penalty for each function."""
        return [self.smoothness.root(data), *self.roots]

    def for_intervals(self, data: Data) -> Self:
        """Give the weaker penalties of the fit on which intervals and bands are centred.

        The linear columns' departures keep only the penalty of one row. Intervals about shrunk ones
        would cover a slope that does change in as few as 75% of samples.
        """
        size = self.smoothness.design.size
        one_row = np.eye(len(data.z_names)) * np.sqrt(self.smoothness.row_weight)
        roots = tuple(
            block_diag(Smoothness.weakened(root[root[:, :size].any(axis=1), :size]), one_row)
            for root in self.roots
        )
        return replace(self, smoothness=self.smoothness.for_bands(), roots=roots)


def read_slopes(argument: object, loss: Loss) -> str:
    """Check the argument ``slopes`` against the loss."""
    slopes = one_of("slopes", argument, ["common", "shrunk", "separate"])
    if slopes == "common":
        return slopes
    if not is_check_loss(loss) or loss.q == 1 or loss.chooses_levels or loss.chooses_weights:
        raise ParameterError(
            f'slopes="{slopes}" needs the check loss at several given levels, such as '
            f"CompositeQuantile(9); got {loss!r}."
        )
    if slopes == "shrunk" and not loss.used_levels.all():
        raise ParameterError("A level of weight 0 has no slopes to shrink; leave it out of taus.")
    return slopes


def refuse_random_effects(effects: Effects) -> None:
    """Refuse them beside shrunk slopes."""
    effects.refuse_random(
        'slopes="shrunk"',
        "a group's few rows cannot show how its effect changes with the level. Give the groups as "
        'clusters= instead, or use spread="auto".',
    )


def choose_shrinkage(
    data: Data,
    loss: CompositeQuantile,
    effects: Effects,
    spline: Spline,
    spread: str | tuple[str, ...] | None = None,
    width: float | None = None,
) -> tuple[Shrinkage, Array]:
    """Give the shrinkage, and working coefficients for each level that are near the solution.

    ``spread`` may name the columns that the rows' spread depends on.
    """
    refuse_random_effects(effects)
    smoothness, start = choose_smoothness(data, loss, effects, spline, width)
    rows, shared = _composite_fit(data, loss, smoothness, start)
    _refuse_too_many(len(shared.coefficients), loss.q)
    residuals = rows.residuals(shared)
    inflated = residuals / np.sqrt(1 - rows.leverages(rows.inverse(smoothness.penalty(data))))
    scales = weighting_spread(data, data.y - residuals, inflated, spread, spline.cycle)
    if scales is not None:
        data = data.with_precision(1 / scales)
        smoothness, start = choose_smoothness(data, loss, effects, spline, width, smoothness)
        rows, shared = _composite_fit(data, loss, smoothness, start)
        residuals = rows.residuals(shared)

    noise = smoothness.noise
    near = [rows.weights @ (np.abs(residuals - each) <= noise.width) for each in shared.offsets]
    functions = level_functions(shared.offsets, loss.weights * np.maximum(near, 1))
    # The composite fit's levels fan out with the spread. The start has the nearest fit to that.
    fan = rows.inverse(smoothness.penalty(data)) @ rows.matrix.transposed_times(rows.weights)
    by_level = shared.coefficients + np.outer(shared.offsets, fan)

    scores = np.empty((len(data.y), functions.shape[1]))
    derivative = slopes_of(loss, noise.width).derivative
    for own, columns, values in rows.matrix.blocks:
        errors = rows.response[own, None] - values @ by_level[:, columns].T
        scores[own] = derivative(errors) @ functions / noise.curvature
    by_function = np.linalg.pinv(functions) @ by_level
    priors = _priors_of_effects(rows)
    roots = []
    for coefficients, score in zip(by_function[1:], scores.T[1:], strict=True):
        variance = max(np.average(score**2, weights=rows.weights), rows.least_scale**2)
        problem = rows.least_squares(rows.matrix @ coefficients, score, variance)
        roots.append(
            _chosen_root(problem, priors, Belief(_FLAT_ODDS, 0, variance + noise.variance))
        )
    return Shrinkage(smoothness, functions, tuple(roots), data.row_precision), by_level


def without_shrinkage(
    data: Data, loss: CompositeQuantile, width: float | None
) -> tuple[Shrinkage, Array]:
    """Do as `choose_shrinkage` for a linear model, and leave every level's slopes free."""
    smoothness, start = choose_smoothness(data, loss, Effects.of(data), Spline(), width)
    size = len(start.coefficients)
    roots = (np.empty((0, size)),) * (loss.q - 1)
    return Shrinkage(smoothness, np.eye(loss.q), roots), np.tile(start.coefficients, (loss.q, 1))


def _composite_fit(
    data: Data, loss: CompositeQuantile, smoothness: Smoothness, start: Point
) -> tuple[WorkingRows, Point]:
    rows = smoothness.rows(data, loss)
    return rows, rows.rough_solution(smoothness.noise, smoothness.root(data), start)


def _refuse_too_many(size: int, q: int) -> None:
    count = min(q, MOST_FUNCTIONS)
    if size * count > MAX_COEFFICIENTS[-1]:
        raise ParameterError(
            f'slopes="shrunk" takes each of the {size:,} coefficients {count} times, over the '
            f'limit of {MAX_COEFFICIENTS[-1]:,}; use fewer columns or pieces, or slopes="separate".'
        )


def _priors_of_effects(rows: WorkingRows) -> list[tuple[slice, Prior]]:
    """Give each effect's place, and the prior of its departures."""
    design = rows.design
    shared = zip(design.places, design.terms, design.priors(rows.data.n), strict=True)
    return [(place, prior.for_departures(term.intercept)) for place, term, prior in shared]


def _chosen_root(problem: LeastSquares, terms: list[tuple[slice, Prior]], belief: Belief) -> Array:
    """Choose one function's penalty, for these effects and for the linear columns after them."""
    light = block_diag(*(prior.start for _, prior in terms))
    size = len(problem.gram)
    if (first := light.shape[1]) < size:
        light = block_diag(light, np.eye(size - first))
        estimate = np.linalg.lstsq(problem.gram + light.T @ light, problem.moment, rcond=None)[0]
        terms = [*terms, (slice(first, size), columns_prior(estimate[first:]))]
    penalty = updated_penalty(problem, light.T @ light, terms, belief)
    return block_diag(*(prior.root_of(penalty[place, place]) for place, prior in terms))
