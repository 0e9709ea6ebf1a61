"""The rows of a joint fit as the loss sees them, and what their residuals say of the errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..atoms._calculus import QuadraticPieces, SmoothForm
from ..atoms._scores import Levels
from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..data import Data
from ..effects._design import Design
from ..problems._blocks import BlockMatrix
from ..problems._groups import BesideGroups, Groups, MixedRegression, Reduced, reduced
from ..problems._layout import linear_layout
from ..problems._regression import RidgeRegression
from ..problems._units import Units
from ..solvers._ridge import newton_solution
from ..support._algebra import with_ridge
from ..support._stats import (
    MOST_LEVERAGE,
    Array,
    group_scales,
    location_scale,
    quantile,
    rough_location_scale,
)
from ._averaging import LeastSquares

_ROUNDING_WIDTH = 0.42  # residual scales, at 200 rows
_ROUGH = 0.03  # times 1 / √rows, the noise of a gradient: the tolerance of a fit that only guides
_EXACT = 1e3  # rounding errors, which are a hundred-millionth of the response's scale
_ROBUST_STEPS = 3  # of the start, after which gross outliers no longer move it
_MOST_MEASURED = 50_000  # rows from which the errors' law is measured
_FARTHEST = 1e6  # steps, beyond which a difference of two losses is lost in rounding


class Point(NamedTuple):
    """The levels' offsets, which sum to 0, the design's coefficients, and any groups'."""

    offsets: Array
    coefficients: Array
    groups: Array = np.empty(0)


class Noise(NamedTuple):
    """What a fit needs to know of the errors, in the response's units."""

    scale: float  # a robust one
    width: float  # over which the loss's corners are rounded, to either side
    curvature: float  # the mean of Σ_k L''
    variance: float  # of the scores Σ_k L', over the curvature's square


def rounded(loss: Loss, width: float) -> Loss:
    """Give a check loss with its corners rounded. Any other loss is given as it is."""
    if not (is_check_loss(loss) and width):
        return loss
    return SmoothedQuantile(taus=loss.taus, weights=loss.weights, width=width)


def on_used_levels(loss: Loss) -> Loss:
    """Give the loss without its levels of weight 0."""
    return loss if loss.used_levels.all() else loss.in_units(1.0)[0]


@dataclass(frozen=True)
class _Differences(SmoothForm):
    """The derivatives of a loss's mean over ``±width``, for a loss that gives only its values."""

    loss: Loss
    width: float

    def _near(self, residuals: Array) -> Array:
        return np.clip(residuals, -_FARTHEST * self.width, _FARTHEST * self.width)

    def derivative(self, residuals: Array) -> Array:
        return self.loss.derivative_at(self._near(residuals), self.width)

    def curvature(self, residuals: Array) -> Array:
        return np.maximum(self.loss.curvature_at(self._near(residuals), self.width), 0)


def slopes_of(loss: Loss, width: float) -> SmoothForm:
    """Give the derivatives of the loss, with any corners rounded over ``±width``."""
    if is_check_loss(loss):
        return QuadraticPieces.of_rounded_check(loss.taus, loss.weights, width)
    return loss.smooth_form or _Differences(loss, width)


@dataclass(frozen=True)
class WorkingRows:
    """The matrix, response and weights of ``Σ_i w_i L(y_i − a_k − d_i'c)``.

    With a fitted spread and a quantile loss, each row is divided by its spread, so that the levels
    fan out with it. Any other loss takes the spread through the weights.
    """

    data: Data
    design: Design
    loss: Loss
    matrix: BlockMatrix
    response: Array  # less the centre
    weights: Array
    factors: Array  # by which the rows were multiplied
    centre: float
    groups: Groups | None  # of any random effects

    @classmethod
    def of(cls, data: Data, design: Design, loss: Loss, ridges: Array | None = None) -> Self:
        """Give the rows for this loss. By default a random effect's ridge counts as one row."""
        (centre,), _ = rough_location_scale([data.y])
        if isinstance(loss, CompositeQuantile):
            factors, weights = data.precision, data.counts
        else:
            factors, weights = np.ones(len(data.y)), data.weights
        matrix = design.matrix(data, factors)
        if ridges is None:
            ridges = np.full(len(design.group_places), min(data.counts.mean(), 1.0))
        groups = design.groups(data.predictors(), ridges, factors)
        response = (data.y - centre) * factors
        return cls(data, design, loss, matrix, response, weights, factors, centre, groups)

    def with_ridges(self, ridges: Array) -> Self:
        """Give the random effects another penalty."""
        return (
            self if self.groups is None else replace(self, groups=self.groups.with_ridges(ridges))
        )

    @cached_property
    def reduced(self) -> Reduced:
        """The least-squares problem that any groups leave."""
        return reduced(self.matrix, self.groups, self.weights)

    @property
    def gram(self) -> Array:
        """``D'WD``, less what any groups take up."""
        return self.reduced.gram

    @cached_property
    def constant(self) -> Array:
        """The working coefficients that add 1 to every row's fit."""
        return np.linalg.solve(self.design.to_user(self.data), self.design.intercept(self.data))

    @property
    def total_weight(self) -> float:
        """What the rows together say of a constant, in least squares."""
        return float(self.weights @ self.factors**2)

    @cached_property
    def _measured(self) -> Array:
        """The rows whose residuals show the errors.

        That of a row alone in its group only mirrors the group's effect. Such residuals would
        shrink with the errors' scale, and the scale with them, until the fit passed through them.
        """
        rows = np.arange(len(self.response))
        if self.groups is not None and not (alone := self.groups.alone(self.data.counts)).all():
            rows = rows[~alone]
        return rows[:: 1 + len(rows) // _MOST_MEASURED]

    @cached_property
    def _counts(self) -> Array:
        return self.data.counts[self._measured]

    def residuals(self, point: Point) -> Array:
        """Give ``y − D c``, less any random effects."""
        residuals = self.response - self.matrix @ point.coefficients
        return residuals if self.groups is None else residuals - self.groups.matrix @ point.groups

    @property
    def least_scale(self) -> float:
        """A scale of residuals at which the fit is as good as exact."""
        return _EXACT * self.data.rounding

    def scale_of(self, residuals: Array) -> float:
        """Give a robust, positive scale."""
        found = location_scale(residuals[self._measured], self._counts)[1]
        return max(found, self.least_scale)

    def inverse(self, penalty: Array) -> Array:
        """Give ``(D'WD + S)⁻¹``."""
        return np.linalg.inv(with_ridge(self.gram + penalty))

    def leverages(self, inverse: Array) -> Array:
        """Give the share of each response in its own least-squares fit.

        A row of weight 2 counts as two rows, each with half of its leverage.
        """
        own = self.reduced.forms(inverse) * self.weights / np.maximum(self.data.counts, 1)
        return np.clip(own, 0, MOST_LEVERAGE)

    def start(self, penalty: Array) -> Point:
        """Give a fit that gross outliers do not move, by reweighted least squares."""
        residuals = self.response
        for _ in range(_ROBUST_STEPS):
            weights = self.weights / np.maximum(1, np.abs(residuals) / self.scale_of(residuals))
            fit = reduced(self.matrix, self.groups, weights)
            coefficients = np.linalg.solve(
                with_ridge(fit.gram + penalty), fit.moments(self.response)
            )
            residuals = self.response - self.matrix @ coefficients
            of_groups = fit.effects(residuals)
            if self.groups is not None:
                residuals -= self.groups.matrix @ of_groups
        offsets = quantile(residuals[self._measured], _levels(self.loss), self._counts)
        coefficients += self.constant * offsets.mean() / self.factors.mean()
        return Point(offsets - offsets.mean(), coefficients, of_groups)

    def regression(self, noise: Noise, root: Array, start: Point, origin: Array) -> RidgeRegression:
        """Give the problem for the coefficients' changes from an origin, in residual scales.

        Under squared error its penalty would be ``‖root @ c‖² / 2``.
        """
        scale = noise.scale
        loss, factor = rounded(self.loss, noise.width).in_units(scale)
        factor *= self.weights.mean()
        stiffness = scale * np.sqrt(noise.curvature / factor)
        problem = RidgeRegression(
            response=(self.response - self.matrix @ origin)[:, None] / scale,
            design=self.matrix,
            weights=self.weights / self.weights.mean(),
            loss=loss,
            layout=linear_layout(loss.q, len(origin) + len(start.groups)),
            units=Units(factor),
            start=np.r_[start.offsets, start.coefficients - origin, start.groups] / scale,
            root=root * stiffness,
            centre=-origin / scale,
            limits=(np.empty((0, len(origin))), np.empty(0)),
        )
        if self.groups is None:
            return problem
        groups = self.groups.with_ridges(self.groups.ridges * stiffness**2)
        fields: dict[str, Any] = vars(problem) | {"design": BesideGroups(self.matrix, groups)}
        return MixedRegression(**fields)

    def rough_solution(self, noise: Noise, root: Array, start: Point) -> Point:
        """Solve, without any constraint, well enough to guide the choice of the penalties."""
        problem = self.regression(noise, root, start, start.coefficients)
        theta = noise.scale * roughly_solved(problem, noise, self._most_groups)
        offsets, change, of_groups = self.split(theta)
        return Point(offsets, start.coefficients + change, of_groups)

    def split(self, row: Array) -> Point:
        """Give the parts of all the unknowns, in one row."""
        return Point(*np.split(row, np.cumsum([self.loss.q, self.matrix.shape[1]])))

    @property
    def _most_groups(self) -> int:
        """Of any random effect. Its coefficients each rest on only one group's rows."""
        return 1 if self.groups is None else max(self.groups.sizes)

    def noise(self, residuals: Array, fit: Array, width: float | None = None) -> Noise:
        """Measure the errors from residuals. ``width`` is chosen unless it is given.

        Rows that are fitted almost exactly, such as zeros at night, would pass for the errors of
        all the rows. So the scale is measured in groups of alike ``fit``, and the rest once every
        group is stretched to the groups' root mean square.
        """
        loss, counts = self.loss, self._counts
        residuals = residuals[self._measured]
        weights = self.weights[self._measured]
        scales = np.maximum(group_scales(residuals, fit[self._measured], counts), self.least_scale)
        scale = float(np.sqrt(np.average(scales**2, weights=counts)))
        stretched = residuals * (scale / scales)
        size = self.data.n / self._most_groups
        width = width or _rounding_width(stretched, counts, _levels(loss), scale, size)
        slopes = slopes_of(loss, width)

        levels = stretched[:, None]
        if isinstance(loss, CompositeQuantile) or loss.q > 1:
            levels = levels - quantile(stretched, _levels(loss), counts)
        curvature = float(np.average(slopes.curvature(levels).sum(axis=1), weights=weights))
        # With no residual near a bend of the loss, its mean bend over a wider range stands in.
        curvature = max(curvature, 1e-3 * loss.q * loss.size_at(scale) / scale**2)
        squares = (weights**2 / counts) @ slopes.derivative(levels).sum(axis=1) ** 2 / weights.sum()
        variance = max(float(squares) / curvature**2, (scale / 10) ** 2)
        return Noise(scale, width, curvature, variance)

    def least_squares(self, fit: Array, scores: Array, variance: float) -> LeastSquares:
        """Give the problem whose response is a fit at the rows plus its scores."""
        data, rows = self.data, self.reduced
        moment = rows.moments(fit + scores)
        per_copy = self.weights * scores / data.counts
        meat = rows.matrix.score_covariance(per_copy, data.counts, data.clusters)
        if self.groups is not None:
            meat += rows.group_covariance(np.sqrt(variance / self.groups.ridges))
        return LeastSquares(self.gram, moment, self.total_weight, variance, meat)

    def scores(self, residuals: Array, offsets: Array, noise: Noise) -> Array:
        """Give ``Σ_k L'`` over the curvature: each residual as least squares would see it."""
        derivative = slopes_of(self.loss, noise.width).derivative
        totals = Levels(self.loss, offsets).summed(lambda r, _: derivative(r), residuals, 0.0)
        return totals / noise.curvature


def roughly_solved(problem: RidgeRegression, noise: Noise, groups: int = 1) -> Array:
    """Give unknowns that are good enough to guide a choice, for a problem in residual scales."""
    form = slopes_of(problem.loss, noise.width / noise.scale)
    return newton_solution(problem, form, _ROUGH / np.sqrt(len(problem.weights) * groups))[1].theta


def _levels(loss: Loss) -> Array:
    if isinstance(loss, CompositeQuantile):
        return loss.taus
    return np.arange(1, loss.q + 1) / (loss.q + 1)


def _rounding_width(residuals: Array, counts: Array, taus: Array, scale: float, n: float) -> float:
    """Give a kernel's width, made narrower where it would reach past a short tail of the errors."""
    usual = _ROUNDING_WIDTH * scale * (max(n, 20) / 200) ** -0.2
    reach = 0.7 * np.minimum(taus, 1 - taus)
    low, high = quantile(residuals, [taus - reach, taus + reach], counts)
    return float(np.clip(np.median(high - low) / 2, usual / 4, usual))
