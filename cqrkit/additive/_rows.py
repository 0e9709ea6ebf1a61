"""The rows of an additive fit as the loss sees them, and what their residuals say of the errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from ..atoms._loss import QuadraticPieces, SmoothForm
from ..atoms._traits import Levels, is_check_loss
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..data import Data
from ..effects._design import Design
from ..effects.curve import Curve
from ..effects.surface import Surface
from ..problems._blocks import BlockMatrix
from ..problems._groups import Groups, LeastSquares
from ..problems._layout import linear_layout
from ..problems._ridge import RidgeRegression
from ..problems._units import Units
from ..solvers._ridge import rough_solution
from ..support._algebra import block_diag, contrasts
from ..support._stats import (
    MOST_LEVERAGE,
    Array,
    group_scales,
    location_scale,
    quantile,
    rough_location_scale,
)
from ._averaging import Moments

_ROUNDING_WIDTH = 0.42  # residual scales, at 200 rows
_EXACT = 1e3  # rounding errors, which are a hundred-millionth of the response's scale
_ROBUST_STEPS = 3  # of the start, after which gross outliers no longer move it
_MOST_MEASURED = 50_000  # rows from which the errors' law is measured
_FARTHEST = 1e6  # steps, beyond which a difference of two losses is lost in rounding


class Point(NamedTuple):
    """The levels' offsets, the design's coefficients, and any groups'.

    Common slopes have one row of coefficients. Otherwise there is a row for each function of the
    level in working units, and for each level in the user's units.
    """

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
    """Round a check loss's corners. Any other loss stays as it is."""
    if not (is_check_loss(loss) and width):
        return loss
    return SmoothedQuantile(taus=loss.taus, weights=loss.weights, width=width)


def on_used_levels(loss: Loss) -> Loss:
    """The loss without its levels of weight 0."""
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
    """The derivatives of the loss, with any corners rounded over ``±width``."""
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
    def of(cls, data: Data, design: Design, loss: Loss) -> Self:
        """Build the rows for this loss."""
        (centre,), _ = rough_location_scale([data.y])
        if isinstance(loss, CompositeQuantile):
            factors, weights = data.precision, data.counts
        else:
            factors, weights = np.ones(len(data.y)), data.weights
        matrix, groups = design.matrix(data, factors), design.groups(data, factors)
        response = (data.y - centre) * factors
        return cls(data, design, loss, matrix, response, weights, factors, centre, groups)

    @cached_property
    def equations(self) -> LeastSquares:
        """Those of the least-squares fit."""
        return LeastSquares(self.matrix, self.groups, self.weights)

    @cached_property
    def ungrouped(self) -> "WorkingRows":
        """The rows without their random effects, which are the same at every level."""
        return self if self.groups is None else replace(self, groups=None)

    @cached_property
    def constant(self) -> Array:
        """The working coefficients that add 1 to every row's fit."""
        return self.design.to_working @ self.design.intercept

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
        count = len(self.response)
        rows = self.data.row_order if count >= _MOST_MEASURED else np.arange(count)
        if self.groups is not None and not (alone := self.groups.alone(self.data.counts)).all():
            rows = rows[~alone[rows]]
        return rows[:: 1 + len(rows) // _MOST_MEASURED]

    def residuals(self, point: Point) -> Array:
        """``y − D c``, less any random effects, for the first row of coefficients."""
        residuals = self.response - self.matrix @ point.coefficients[0]
        return residuals if self.groups is None else residuals - self.groups.matrix @ point.groups

    @property
    def least_scale(self) -> float:
        """A scale of residuals at which the fit is as good as exact."""
        return _EXACT * self.data.rounding

    def leverages(self, penalty: Array) -> Array:
        """The share of each response in its own least-squares fit.

        A row of weight 2 counts as two rows, each with half of its leverage.
        """
        own = self.equations.leverages(self.equations.inverse(penalty)) * self.weights
        return np.clip(own / np.maximum(self.data.counts, 1), 0, MOST_LEVERAGE)

    def start(self, penalty: Array) -> Point:
        """Find a fit that gross outliers do not move, by reweighted least squares.

        A group's penalty is weighted as its nearest row is. So a group that is far off as a whole
        gets a large effect, and does not pass for a set of outlying rows. One row cannot show that.
        """
        residuals, counts = self.response, self.data.counts[self._measured]
        for _ in range(_ROBUST_STEPS):
            scale = max(location_scale(residuals[self._measured], counts)[1], self.least_scale)
            weights = self.weights / np.maximum(1, np.abs(residuals) / scale)
            if (groups := self.groups) is not None:
                members = abs(groups.matrix.sign())
                shares = (members * (weights / self.weights)[:, None]).max(axis=0).toarray().ravel()
                shares[members.sum(axis=0) < 2] = 1
                groups = replace(groups, copies=groups.copies * shares)
            fit = LeastSquares(self.matrix, groups, weights)
            coefficients, of_groups = fit.coefficients(fit.moments(self.response), penalty)
            residuals = self.response - fit.fit(coefficients, of_groups)
        offsets = quantile(residuals[self._measured], _levels(self.loss), counts)
        coefficients += self.constant * offsets.mean() / self.factors.mean()
        return Point(offsets - offsets.mean(), coefficients[None], of_groups)

    def regression(
        self, noise: Noise, root: Array, start: Point, origin: Array, functions: Array | None = None
    ) -> RidgeRegression:
        """The problem for the coefficients' changes from an origin, in residual scales.

        Under squared error its penalty would be ``‖root @ c‖² / 2``. With ``functions`` of the
        level, each level has an intercept of its own, and the offsets do not fan out.
        """
        scale, q = noise.scale, self.loss.q
        loss, factor = rounded(self.loss, noise.width).in_units(scale)
        factor *= self.weights.mean()
        stiffness = scale * np.sqrt(noise.curvature / factor)
        if functions is None:
            functions, patterns, column = (
                np.ones((q, 1)),
                contrasts(q).T,
                np.ones(len(self.weights)),
            )
            origins = origin
        else:
            patterns, column = null_space(functions.T), self.factors
            origins = np.outer(np.linalg.pinv(functions).sum(axis=1), origin).ravel()
        changes = start.offsets @ patterns, start.coefficients.ravel() - origins, start.groups
        theta, count = np.concatenate(changes) / scale, patterns.shape[1]
        return RidgeRegression(
            response=(self.response - self.matrix @ origin)[:, None] / scale,
            design=self.matrix,
            weights=self.weights / self.weights.mean(),
            loss=loss,
            layout=linear_layout(0, len(theta)),
            units=Units(factor),
            start=theta,
            functions=functions,
            patterns=patterns,
            offset_column=column,
            groups=self.groups
            and replace(self.groups, precision=self.groups.precision * stiffness**2),
            root=np.hstack([np.zeros((len(root), count)), root * stiffness]),
            centre=np.r_[np.zeros(count), -origins / scale],
            limits=(np.empty((0, count + len(origins))), np.empty(0)),
        )

    def rough_solution(self, noise: Noise, root: Array, start: Point) -> Point:
        """Solve, without any constraint, well enough to guide the choice of the penalties."""
        problem = self.regression(noise, root, start, start.coefficients[0])
        return point_of(problem, roughly_solved(problem, noise), noise.scale)

    def noise(self, residuals: Array, fit: Array, width: float | None = None) -> Noise:
        """Measure the errors from residuals. ``width`` is chosen unless it is given.

        Rows that are fitted almost exactly, such as zeros at night, would pass for the errors of
        all the rows. So the scale is measured in groups of alike ``fit``, and the rest once every
        group is stretched to the groups' root mean square.
        """
        loss, counts = self.loss, self.data.counts[self._measured]
        residuals = residuals[self._measured]
        weights = self.weights[self._measured]
        scales = np.maximum(group_scales(residuals, fit[self._measured], counts), self.least_scale)
        scale = float(np.sqrt(np.average(scales**2, weights=counts)))
        stretched = residuals * (scale / scales)
        # A random effect's coefficients each rest on only one group's rows.
        size = self.data.n / (max(self.groups.sizes) if self.groups else 1)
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

    def offsets(self, errors: Array) -> Array:
        """Where the levels lie about their mean, among some errors."""
        found = quantile(
            errors[self._measured], _levels(self.loss), self.data.counts[self._measured]
        )
        return found - found.mean()

    def scores(self, residuals: Array, offsets: Array, noise: Noise) -> Array:
        """``Σ_k L'`` over the curvature: each residual as least squares would see it."""
        derivative = slopes_of(self.loss, noise.width).derivative
        totals = Levels(self.loss, offsets).summed(lambda r, _: derivative(r), residuals, 0.0)
        return totals / noise.curvature

    def moments(self, fit: Array, scores: Array, variance: float) -> Moments:
        """The least-squares problem whose response is a fit at the rows plus its scores."""
        data, equations = self.data, self.equations
        moment = equations.reduced(equations.moments(fit + scores))
        per_copy = self.weights * scores / data.counts
        meat = equations.rows().score_covariance(per_copy, data.counts, data.clusters)
        if self.groups is not None:
            meat += variance * equations.shifts.T @ equations.group_influence
        return Moments(equations.gram, moment, self.total_weight, variance, meat, self._squares)

    @cached_property
    def _squares(self) -> Array:
        """The cross-products, with each centred curve moved to where its coefficients sum to 0.

        A curve's prior then has the same scale, whether or not that curve holds the intercept.
        """
        matrix = self.matrix
        if matrix.to_basis is None:
            return self.equations.gram
        spans = []
        for term in filter(lambda term: term.size, self.design.terms.values()):
            is_moved = type(term.effect) in (Curve, Surface) and term.size + 1 == len(term.to_basis)
            spans.append(term.to_basis - is_moved * term.to_basis.mean(axis=0))
        moved = replace(matrix, to_basis=block_diag(*spans))
        return LeastSquares(moved, self.groups, self.weights).gram


def roughly_solved(problem: RidgeRegression, noise: Noise) -> Array:
    """Find unknowns that are good enough to guide a choice, for a problem in residual scales."""
    return rough_solution(problem, slopes_of(problem.loss, noise.width / noise.scale))


def point_of(problem: RidgeRegression, theta: Array, scale: float) -> Point:
    """Turn the unknowns of `WorkingRows.regression` into a point in working units."""
    count, dense = problem.patterns.shape[1], len(problem.centre)
    coefficients = (theta[count:dense] - problem.centre[count:]).reshape(len(problem.places), -1)
    parts = problem.patterns @ theta[:count], coefficients, theta[dense:]
    return Point(*(scale * part for part in parts))


def _levels(loss: Loss) -> Array:
    if isinstance(loss, CompositeQuantile):
        return loss.taus
    return np.arange(1, loss.q + 1) / (loss.q + 1)


def _rounding_width(residuals: Array, counts: Array, taus: Array, scale: float, n: float) -> float:
    """A kernel's width, made narrower where it would reach past a short tail of the errors."""
    usual = _ROUNDING_WIDTH * scale * (max(n, 20) / 200) ** -0.2
    reach = 0.7 * np.minimum(taus, 1 - taus)
    low, high = quantile(residuals, [taus - reach, taus + reach], counts)
    return float(np.clip(np.median(high - low) / 2, usual / 4, usual))
