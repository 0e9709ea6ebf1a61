"""Each term's penalty, and how the data choose it. docs/method.md gives the formulas.

To first order, a fit with any loss is the least-squares fit to its scores. So the penalties are
chosen for that fit, the coefficients move to it, and the scores are taken again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import null_space

from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._design import LINEAR, Design
from ..effects._identified import require_identified
from ..effects._list import Effects
from ..effects._priors import Prior, columns_prior
from ..errors import ParameterError
from ..problems._groups import Groups
from ..support._algebra import block_diag, with_ridge
from ..support._arguments import MAX_COEFFICIENTS
from ..support._stats import Array
from ..theory._level_functions import MOST_FUNCTIONS, level_functions
from ._averaging import Hyperprior, Moments, updated_penalty
from ._pieces import first_pieces, more_pieces, too_coarse
from ._rows import Noise, Point, WorkingRows, on_used_levels, slopes_of
from ._spread import weighting_spread
from ._variance_components import (
    GroupVariance,
    improbable_weights,
    outlier_weights,
    variance_components,
)

_WORTHWHILE = 0.98  # the errors' scale with more pieces, over that with fewer
_MOST_ROUNDS = 10  # which only data without noise reach
_SHRINKING = 0.7  # the errors' scale over that of the last round, below which another round follows
_STEADY = 0.01  # with random effects, the change in that scale above which another round follows
_FLAT_ODDS = 0.06  # that an effect is flat; without that chance, an idle curve follows the noise
_COST = 0.35  # of a degree of freedom, in log likelihood: a plain average is a little too rough
_LARGEST = 30.0  # variance of one effect, over the mean square of the whole fit

_COMMON_ODDS = 0.2  # that an effect is the same at all levels: more would lose far from CQR
# The bands' penalty is this many times weaker than the chosen one. Noise can hide a bend, and bands
# at the chosen penalty then miss it: they hold the whole curve in 89% of samples, not 95%.
_UNDERSMOOTHING = 6.0

Roots = dict[str, Array]  # of each term's penalty, by the term's name


@dataclass(frozen=True)
class Smoothness:
    """All that was chosen from the data, in terms that other rows and columns can share.

    Under squared error, each term has the penalty ``‖root @ c‖² / 2`` on its working coefficients.
    Another loss multiplies that by its mean curvature.
    """

    design: Design
    roots: tuple[Roots, ...]  # for each function of the level
    noise: Noise
    row_weight: float  # of a typical row in that least-squares fit: 1, but for a fitted spread
    groups: tuple[GroupVariance, ...] = ()  # for each random effect
    functions: Array | None = None  # of the level, as (q, m); None for common slopes
    group_copies: Array | float = 1.0  # how many times each group counts; see `Groups`
    group_correlation: Array | None = None  # up to release 0.3.0, the effects were independent
    too_coarse: tuple[str, ...] = ()  # the effects that seem to need a larger basis

    def rows(self, data: Data, loss: Loss) -> WorkingRows:
        """Some rows as a loss sees them."""
        rows = WorkingRows.of(data, self.design, loss)
        return replace(rows, groups=self.penalised(rows.groups))

    @property
    def correlation(self) -> Array:
        """That of the random effects."""
        own = self.group_correlation
        return np.eye(len(self.groups)) if own is None else own

    @property
    def variance(self) -> float:
        """That of the working response's errors, which REML estimates beside any groups'."""
        first = next(iter(self.groups), None)
        return self.noise.variance if first is None else first.ridge * first.deviation**2

    def penalised(self, groups: Groups | None, factor: float = 1.0) -> Groups | None:
        """The columns of any random effects, with their chosen penalty times a factor."""
        if groups is None:
            return None
        roots = np.sqrt([factor * each.ridge for each in self.groups])
        precision = np.linalg.inv(self.correlation) * np.outer(roots, roots)
        return replace(groups, precision=precision, copies=self.group_copies)

    def root(self) -> Array:
        """The root of the whole penalty, on one function's coefficients after another's."""
        return block_diag(*(own[name] for own in self.roots for name in self.design.terms))

    def penalty(self, function: int = 0) -> Array:
        """The penalty's matrix for one function of the level."""
        return _penalty(self.design, self.roots[function])

    def on(self, data: Data) -> Self:
        """The same choices, beside the linear columns of these data."""
        names = self.design.terms[LINEAR].effect.columns
        picks = 1.0 * (np.array(names, object)[:, None] == np.array(data.z_names, object))
        roots = tuple(own | {LINEAR: own[LINEAR] @ picks} for own in self.roots)
        return replace(self, design=self.design.on(data), roots=roots)

    def restricted(self, structure: Mapping[str, str]) -> Self:
        """The same choices, with some curves held "constant" or at "zero"."""
        terms, roots = dict(self.design.terms), [dict(own) for own in self.roots]
        for name, kind in structure.items():
            term = terms[name]
            span = np.ones((term.size, int(kind == "constant" or term.intercept.any())))
            intercept = term.intercept[: span.shape[1]]
            terms[name] = replace(term, to_basis=term.to_basis @ span, intercept=intercept)
            for function, own in enumerate(roots):
                own[name] = own[name] @ span * (function > 0)  # a constant has no roughness
        return replace(self, design=Design(terms), roots=tuple(roots))

    def for_intervals(self) -> Self:
        """The weaker penalties of the fit on which bands are centred.

        The linear columns' departures keep only the penalty of one row. Intervals about shrunk ones
        would cover a slope that does change in as few as 75% of samples.
        """
        roots = [{n: r / np.sqrt(_UNDERSMOOTHING) for n, r in own.items()} for own in self.roots]
        for own in roots[1:]:
            own[LINEAR] = np.eye(own[LINEAR].shape[1]) * np.sqrt(self.row_weight)
        return replace(self, roots=tuple(roots))

    def edf(self, rows: WorkingRows) -> dict[str, float]:
        """The effective degrees of freedom of each term, over all the functions of the level."""
        edf = dict.fromkeys(self.design.terms, 0.0)
        for function in range(len(self.roots)):
            equations = (rows.ungrouped if function else rows).equations
            inverse = equations.inverse(self.penalty(function))
            shares, of_groups = np.sum(inverse * equations.gram, 1), equations.group_edf(inverse)
            for name, place in self.design.places.items():
                own = self.design.group_places.get(name)
                edf[name] += float((shares[place] if own is None else of_groups[own]).sum())
        return edf


def choose_smoothness(
    data: Data,
    loss: Loss,
    effects: Effects,
    spline: Spline,
    width: float | None = None,
    earlier: Smoothness | None = None,
) -> tuple[Smoothness, Point]:
    """Choose the pieces and the penalties for common slopes. Returns a point near the fit too.

    ``width`` fixes the rounding of a check loss. ``earlier`` was chosen for other row weights.
    """
    loss = on_used_levels(loss)
    if earlier is not None:
        earlier = earlier.on(data)
        smoothness, point, _ = _choose_penalties(earlier.rows(data, loss), width, earlier)
        return replace(smoothness, too_coarse=earlier.too_coarse), point
    pieces = first_pieces(data, effects, spline)
    best = None
    while True:
        rows = WorkingRows.of(data, Design.of(effects, data, pieces), loss)
        require_identified(rows.design, effects.further, data, rows.equations.gram)
        smoothness, point, rows = _choose_penalties(rows, width, None)
        coarse = too_coarse(rows, point, smoothness.noise, smoothness.edf(rows))
        finer = more_pieces(pieces, [effects[name] for name in coarse], data, effects)
        if best is None or smoothness.noise.scale < _WORTHWHILE * best[0].noise.scale:
            best = replace(smoothness, too_coarse=() if finer else tuple(coarse)), point
        if not finer:
            return best
        pieces |= finer


def _choose_penalties(
    rows: WorkingRows, width: float | None, earlier: Smoothness | None
) -> tuple[Smoothness, Point, WorkingRows]:
    """Alternate the fit and the choice of penalties, until the residuals stop shrinking."""
    data, design = rows.data, rows.design
    priors = design.priors(data.n)
    fewest_rounds = (2 if earlier is None else 1) + (data.clusters is not None)
    one_row = np.sqrt(min(data.counts.mean(), 1))
    light = {name: each.start * (1 if each.is_fixed else one_row) for name, each in priors.items()}
    roots = light if earlier is None else earlier.roots[0]
    penalty = _penalty(design, roots)
    point = rows.start(penalty)
    found = Smoothness(design, (roots,), Noise(0, 0, 0, 0), rows.total_weight / data.n)
    if rows.groups is not None:
        copies = outlier_weights(rows, point.groups) if earlier is None else earlier.group_copies
        found = replace(found, group_copies=copies)
        rows = replace(rows, groups=replace(rows.groups, copies=copies))
    for done in range(1, _MOST_ROUNDS + 1):
        last = found.noise
        # The first scores are taken at the start. A lightly penalised fit of a tail quantile would
        # chase single rows, and its scores would mislead.
        if done > 1:
            point = rows.rough_solution(last, block_diag(*roots.values()), point)
        if done > 1 and rows.groups is not None:
            later = improbable_weights(rows, point.groups, found.groups)
            found = replace(found, group_copies=np.minimum(copies, later))
            rows = replace(rows, groups=replace(rows.groups, copies=found.group_copies))

        # Residuals are smaller than errors, by their leverage. A small group's effect can follow
        # one row into a corner of the loss, which only that row's score undoes.
        residuals, leverages = rows.residuals(point), rows.leverages(penalty)
        shrinkage = np.sqrt(1 - leverages)
        inflated, centres = residuals / shrinkage, data.y - residuals / rows.factors
        if rows.groups is not None:
            known = last if done > 1 else rows.noise(inflated, centres, width)
            pulls = rows.scores(residuals, rows.offsets(inflated), known)
            inflated = (residuals + pulls * leverages / (1 - leverages)) * shrinkage
        noise = rows.noise(inflated, centres, width)
        scores = rows.scores(residuals, point.offsets, noise)
        fit = rows.response - residuals
        if rows.groups is not None:
            # The working response is the response, less the part of its error that the loss
            # ignores.
            ignored = (inflated - rows.scores(inflated, rows.offsets(inflated), noise)) / shrinkage
            working = rows.groups.matrix @ point.groups + residuals - ignored
            variances, correlation = variance_components(rows, penalty, working)
            found = replace(found, groups=variances, group_correlation=correlation)
            rows = replace(rows, groups=found.penalised(rows.groups))

        problem = rows.moments(fit, scores, noise.variance)
        size = point.coefficients[0] @ problem.gram @ point.coefficients[0] / rows.total_weight
        hyperprior = Hyperprior(_FLAT_ODDS, _COST, _LARGEST * (size + noise.variance))
        terms = _largest_first(problem, penalty, design, priors)
        penalty = updated_penalty(problem, penalty, terms, hyperprior)
        if earlier is not None:
            # Precise rows ask for rough curves, which the noisy ones would then follow. So the
            # penalty goes only half of the way from the one that was chosen without weights.
            penalty = (penalty + earlier.penalty() * noise.variance / earlier.noise.variance) / 2
        roots = {name: priors[name].root_of(penalty[at, at]) for name, at in design.places.items()}
        found = replace(found, roots=(roots,), noise=noise)

        # The variances of the groups and of the errors each depend on the other.
        is_steady = not found.groups or abs(noise.scale - last.scale) <= _STEADY * noise.scale
        if done >= fewest_rounds and noise.scale > _SHRINKING * last.scale and is_steady:
            break
    return found, point, rows


def _largest_first(
    problem: Moments, penalty: Array, design: Design, priors: dict[str, Prior]
) -> list[tuple[slice, Prior]]:
    """List the terms by their size in the least-squares fit, so no order or name matters."""
    estimate = np.linalg.solve(with_ridge(problem.gram + penalty), problem.moment)

    def size(term: tuple[slice, Prior]) -> float:
        place, prior = term
        own = prior.contrasts @ estimate[place] @ prior.readback
        return float(own @ problem.squares[place, place] @ own)

    return sorted(((design.places[name], priors[name]) for name in priors), key=size, reverse=True)


def _penalty(design: Design, roots: Roots) -> Array:
    return block_diag(*(roots[name].T @ roots[name] for name in design.terms))


def choose_shrinkage(
    data: Data,
    loss: CompositeQuantile,
    effects: Effects,
    spline: Spline,
    spread: str | tuple[str, ...] | None = None,
    width: float | None = None,
) -> tuple[Data, Smoothness, Point]:
    """Choose how far each level's effects may depart from those that all the levels share.

    Each effect is crossed with a few functions of the level. The first is 1, which gives the
    composite fit. The others are orthogonal under the errors' density, so to first order each has a
    least-squares problem of its own. The data come back weighted, if their spread is unequal.
    """

    def composite_fit(smoothness: Smoothness, start: Point) -> tuple[WorkingRows, Point]:
        _refuse_too_many(smoothness.design, loss.q)
        rows = smoothness.rows(data, loss)
        return rows, rows.rough_solution(smoothness.noise, smoothness.root(), start)

    if any(getattr(each, "spline", spline).pieces != "auto" for each in effects.values()):
        _refuse_too_many(Design.of(effects, data, first_pieces(data, effects, spline)), loss.q)
    smoothness, start = choose_smoothness(data, loss, effects, spline, width)
    rows, shared = composite_fit(smoothness, start)
    residuals = rows.residuals(shared)
    inflated = residuals / np.sqrt(1 - rows.leverages(smoothness.penalty()))
    if (
        scales := weighting_spread(data, data.y - residuals, inflated, spread, effects)
    ) is not None:
        data = data.with_precision(1 / scales)
        smoothness, start = choose_smoothness(data, loss, effects, spline, width, smoothness)
        rows, shared = composite_fit(smoothness, start)
        residuals = rows.residuals(shared)

    noise, design, rows = smoothness.noise, smoothness.design, rows.ungrouped
    near = [rows.weights @ (np.abs(residuals - each) <= noise.width) for each in shared.offsets]
    functions = level_functions(shared.offsets, loss.weights * np.maximum(near, 1))
    # The composite fit's levels fan out with the spread. The start has the nearest fit to that.
    fan = rows.equations.inverse(smoothness.penalty()) @ rows.matrix.transposed_times(rows.weights)
    coefficients = np.linalg.pinv(functions) @ (shared.coefficients + np.outer(shared.offsets, fan))
    stretch, derivative = rows.matrix @ fan, slopes_of(loss, noise.width).derivative
    scores = np.empty((len(data.y), functions.shape[1]))
    for own, _, _ in rows.matrix.blocks:
        errors = residuals[own, None] - stretch[own, None] * shared.offsets
        scores[own] = derivative(errors) @ functions / noise.curvature

    priors = design.priors(data.n)
    priors = {
        name: each.for_departures(design.terms[name].intercept) for name, each in priors.items()
    }
    roots = []
    for own, score in zip(coefficients[1:], scores.T[1:], strict=True):
        variance = max(np.average(score**2, weights=rows.weights), rows.least_scale**2)
        problem = rows.moments(rows.matrix @ own, score, variance)
        hyperprior = Hyperprior(_COMMON_ODDS, 0, variance + noise.variance)
        roots.append(_departure_roots(problem, design, priors, hyperprior))
    smoothness = replace(smoothness, roots=(*smoothness.roots, *roots), functions=functions)
    return data, smoothness, Point(np.zeros(loss.q), coefficients, shared.groups)


def _departure_roots(
    problem: Moments, design: Design, priors: dict[str, Prior], hyperprior: Hyperprior
) -> Roots:
    """Choose the penalties for one function of the level."""
    count, linear = design.terms[LINEAR].size, design.places[LINEAR]
    light = _penalty(
        design, {n: each.start for n, each in priors.items()} | {LINEAR: np.eye(count)}
    )
    if count:
        estimate = np.linalg.lstsq(problem.gram + light, problem.moment, rcond=None)[0]
        priors = priors | {LINEAR: columns_prior(estimate[linear])}
    penalty = updated_penalty(
        problem, light, _largest_first(problem, light, design, priors), hyperprior
    )
    return {name: priors[name].root_of(penalty[at, at]) for name, at in design.places.items()}


def without_shrinkage(
    data: Data, loss: CompositeQuantile, width: float | None
) -> tuple[Data, Smoothness, Point]:
    """The like of `choose_shrinkage` for a linear model whose levels all have free slopes."""
    smoothness, start = choose_smoothness(data, loss, Effects(), Spline(), width)
    functions = np.c_[np.ones(loss.q), np.sqrt(loss.q) * null_space(np.ones((1, loss.q)))]
    smoothness = replace(smoothness, roots=smoothness.roots * loss.q, functions=functions)
    coefficients = np.pad(start.coefficients, [(0, loss.q - 1), (0, 0)])
    return data, smoothness, Point(np.zeros(loss.q), coefficients)


def _refuse_too_many(design: Design, q: int) -> None:
    count = min(q, MOST_FUNCTIONS)
    if design.size > (limit := MAX_COEFFICIENTS[-1] // count):
        raise ParameterError(
            f"This model has {design.size:,} coefficients, over the limit of {limit:,} for "
            f'slopes="shrunk", which takes each {count} times; use fewer columns or pieces, or '
            'slopes="separate".'
        )
