"""The joint problem with a penalty on its varying curves, as a function of λ.

Coefficients here are **standard** ones: the working coefficients over the residuals' scale. So a
curve is in residual scales for each standard deviation of its column. The penalty's term is
multiplied by the loss's curvature in those units, which makes λ mean the same for every loss.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import cholesky, null_space

from ..atoms._context import PenaltyContext
from ..atoms._reweighting import Grouping, weights_at
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.penalties import ConvexPenalty
from ..problems._compiler import STRONGEST
from ..problems._expressions import times
from ..problems._layout import Values
from ..problems._regression import Regression
from ..problems._user_terms import as_list
from ..selection._convex import checked_term
from ..selection._kinks import find_kinks
from ..selection._own_methods import call, own_df, own_method
from ..selection._penalised import last_step
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._group_descent import GroupRidgeRegression
from ..solvers._stats import SolveStats
from ..support._algebra import block_diag, with_ridge
from ..support._records import fields_of
from ..support._stats import Array
from ._joint import JointProblem
from ._working import Point

_ZERO = 1e-6  # residual scales: what a solver leaves of a part of a curve that is 0
_ROUNDING = 1e-9  # of the largest norm: what arithmetic leaves of a part that is exactly 0
_SETTLED = 1e-6  # a change in the coefficients, relative to the largest
_NUDGE = 1e-7  # residual scales: the step over which a user's penalty's curvature is measured


class Bend(NamedTuple):
    """How a penalty acts on one curve near a solution."""

    directions: Array  # columns that span the changes which no kink holds back
    curvature: Array  # the second derivatives along them, before the multiplier


class PenalisedJoint(ABC):
    """Solves at one λ after another. Each kind of penalty has a subclass.

    Attributes
    ----------
    full : Point
        The standard coefficients without the penalty.
    places : list of slice
        The coefficients of each penalised curve.
    """

    def __init__(
        self,
        joint: JointProblem,
        full: Point,
        penalty: Any,
        penalised: Array,
        choice: SolverChoice,
        stats: SolveStats,
    ) -> None:
        self.joint = joint
        self.penalty = penalty
        self.penalised = penalised
        self.choice = choice
        self.stats = stats
        self._solvers: Solvers | None = None
        self._design, self._noise = joint.smoothness.design, joint.smoothness.noise
        full = Point(
            full.offsets[joint.given_loss.used_levels], joint.in_working_units(full).coefficients
        )
        self._working = joint.working(full)
        self.full = self._last = Point(*(each / self._noise.scale for each in full))
        self._curves: list[int] = (1 + np.flatnonzero(penalised)).tolist()
        self.places = [self._design.places[curve] for curve in self._curves]

    @abstractmethod
    def solve(self, lam: float) -> Point:
        """Give the solution. A curve that the penalty makes 0 or constant is exactly so."""

    @abstractmethod
    def _bends(self, point: Point, lam: float) -> list[Bend | None]:
        """Give each penalised curve's `Bend`, or None where the penalty does not tell it."""

    @abstractmethod
    def _terms(self, named: Values) -> list[cp.Expression]:
        """Give the vectors of terms that the weights of `_solution` multiply."""

    def _problem(self, whole: dict[str, Any]) -> Regression:
        """Make the problem from the fields of a `Regression`."""
        return Regression(**whole)

    def relaxed(self, point: Point, lam: float) -> tuple[Point, float]:
        """Give the fit that a solution stands for, and the λ at which that has its freedom."""
        return point, lam

    def in_users_units(self, point: Point) -> Point:
        """Undo the standard units."""
        return self.joint.in_users_units(Point(*(each * self._noise.scale for each in point)))

    def loss(self, point: Point) -> float:
        """Give the sum of the losses, in the user's units."""
        working = self._working
        return self._factor * working.total_loss(point.offsets, point.coefficients + working.centre)

    def sizes(self, point: Point) -> Array:
        """Give each varying curve's root mean square over the rows, in standard units."""
        curves = [point.coefficients[place] for place in self._design.places[1:]]
        values = np.array(curves[: len(self.penalised)])
        return np.sqrt(np.maximum(np.sum(values @ self._squares * values, axis=1), 0))

    def freedom(self, point: Point, lam: float) -> Array:
        """Give each effect's degrees of freedom: the trace of the fit's slope in the response."""
        rows, places = self.joint.rows, self._design.places
        bends = self._bends(point, lam)
        spans = [np.eye(place.stop - place.start) for place in places]
        added = [np.zeros_like(span) for span in spans]
        is_known = np.ones(len(places), bool)
        for curve, place, bend in zip(self._curves, self.places, bends, strict=True):
            own = point.coefficients[place]
            if own.min() == own.max():  # 0, or a constant
                count = int(own.any())
                spans[curve], added[curve] = np.ones((len(own), count)), np.zeros((count, count))
            elif bend is None:
                is_known[curve] = False
            else:
                spans[curve], added[curve] = bend.directions, rows.total_weight * bend.curvature
        linear = np.eye(len(self.joint.data.z_names))
        span = block_diag(*spans, linear)
        gram = span.T @ rows.gram @ span
        penalty = span.T @ self._roughness @ span + block_diag(*added, 0 * linear)
        shares = np.linalg.solve(with_ridge(gram + penalty), gram).diagonal()
        ends = np.cumsum([each.shape[1] for each in spans])
        return np.where(is_known, [each.sum() for each in np.split(shares, ends)[:-1]], np.nan)

    @cached_property
    def _roughness(self) -> Array:
        return self.joint.smoothness.penalty(self.joint.data)

    @cached_property
    def _squares(self) -> Array:
        """The matrix that gives a curve's mean square over the rows."""
        rows, baseline = self.joint.rows, self._design.places[0]
        return rows.gram[baseline, baseline] / rows.total_weight

    @property
    def _factor(self) -> float:
        assert self._working.units is not None
        return self._working.units.factor

    @cached_property
    def _multiplier(self) -> float:
        return self._noise.curvature * self.joint.rows.total_weight * self._noise.scale**2

    def _variable(self, named: Values, curve: int) -> cp.Expression:
        """Give one curve's standard coefficients, from the problem's named variables."""
        term = self._design.terms[curve]
        own = named["alpha_coef"][(curve - 1) * term.size : curve * term.size]
        return own * (term.scale / self._noise.scale)

    def _solution(self, weights: Array) -> Point:
        """Solve with these weights for the terms."""
        start = np.r_[self._last.offsets, self._last.coefficients + self._working.centre]
        problem = replace(self._whole, lam=np.r_[1.0, self._multiplier * weights], start=start)
        if self._solvers is None:
            self._solvers = Solvers(problem, self.choice, self.stats)
        offsets, changes = problem.split(self._solvers.solve(problem))
        self._last = Point(offsets, changes - self._working.centre)
        return Point(offsets, self._last.coefficients.copy())

    @cached_property
    def _whole(self) -> Regression:
        """The problem whose penalty is a vector: the roughness, and then the curves' terms."""
        working = self._working

        def penalty(named: Values) -> cp.Expression:
            roughness = working.penalty(named) if working.penalty else cp.Constant(0.0)
            return cp.hstack([roughness, *self._terms(named)])

        shared = fields_of(working, Regression)
        return self._problem(shared | {"penalty": penalty})


class PenalisedNorms(PenalisedJoint):
    """A weighted sum of the norms of whole curves or, for `Structure`, of their two parts.

    A curve's squared norm is its mean square plus its roughness penalty over ``n`` (Meier, van de
    Geer and Bühlmann 2009). Without the second term, noise in every B-spline would pull it from 0.
    """

    def solve(self, lam: float) -> Point:
        def settled(one: Point, other: Point) -> bool:
            change = np.abs(one.coefficients - other.coefficients).max()
            return bool(change <= _SETTLED * max(np.abs(other.coefficients).max(), 1))

        def about(point: Point) -> Array:
            return self._weights(point, lam)

        return self._exact(last_step(self.penalty, self.full, about, self._exact, settled))

    def relaxed(self, point: Point, lam: float) -> tuple[Point, float]:
        """A `CurveLasso` or a `Structure` only chooses parts, which are then fitted freely."""
        if not self._only_chooses:
            return point, lam
        kept = self.norms(point).reshape(len(self.places), -1) > 0
        kept[:, 0] = kept.any(axis=1)  # a curve that varies has its mean too
        if (key := kept.tobytes()) not in self._refits:
            last = self._last
            self._refits[key] = self._exact(np.where(kept.ravel(), 0.0, self._strongest))
            self._last = last
        return self._refits[key], 0.0

    def norms(self, point: Point) -> Array:
        """Give the norm of each part of each curve."""
        norms = np.array([np.linalg.norm(each) for each in self._values(point)])
        return np.where(norms > _ROUNDING * max(norms.max(), 1), norms, 0.0)

    @property
    def _only_chooses(self) -> bool:
        return isinstance(self.penalty, CurveLasso | Structure)

    @cached_property
    def _refits(self) -> dict[bytes, Point]:
        return {}

    @cached_property
    def _whitenings(self) -> list[Array]:
        """For each curve, a matrix that gives its mean, and then the rest, as parts of its norm."""
        found = []
        for place in self.places:
            roughness = self._roughness[place, place] / self.joint.rows.total_weight
            root = cholesky(with_ridge(self._squares + roughness))
            constant = root.sum(axis=1)  # B-splines sum to 1
            found.append(np.c_[constant, null_space(constant[None])].T @ root)
        return found

    @cached_property
    def _parts(self) -> list[list[Array]]:
        """The rows of `_whitenings` that make each part of each curve."""
        cuts = [1] if isinstance(self.penalty, Structure) else []
        return [np.split(whitening, cuts) for whitening in self._whitenings]

    def _values(self, point: Point) -> list[Array]:
        pairs = zip(self.places, self._parts, strict=True)
        return [part @ point.coefficients[place] for place, parts in pairs for part in parts]

    @cached_property
    def _strongest(self) -> float:
        """A weight that no part withstands, unless a constraint holds it away from 0."""
        return STRONGEST * max(self.sizes(self.full).max(), 1.0)

    def _weights(self, first: Point, lam: float) -> Array:
        sizes = np.maximum(self.norms(first), 1e-12)
        if self._only_chooses:
            return np.minimum(lam / sizes, self._strongest)
        units = np.ones(len(sizes))
        if not self.penalty.standardize:
            units *= [self._noise.scale / self._design.terms[j].scale for j in self._curves]
        weights = weights_at(self.penalty, sizes * units, lam, Grouping([])).l1
        return np.minimum(weights / units, self._strongest)

    def _exact(self, weights: Array) -> Point:
        point = self._solution(weights)
        is_zero = (self.norms(point) <= _ZERO) & (weights > 0)
        pairs = zip(self.places, is_zero.reshape(len(self.places), -1), strict=True)
        for place, zeros in pairs:
            if zeros[-1]:
                mean = self._squares.sum(axis=0) @ point.coefficients[place]
                point.coefficients[place] = 0.0 if zeros[0] else mean
        return point

    def _bends(self, point: Point, lam: float) -> list[Bend | None]:
        steps = getattr(self.penalty, "steps", 1)
        weights = self._weights(self.full if steps == 1 else point, lam)
        bends: list[Bend | None] = []
        by_curve = weights.reshape(len(self.places), -1)[:, -1]
        for place, whitening, weight in zip(self.places, self._whitenings, by_curve, strict=True):
            own = point.coefficients[place]
            if not own.any():
                bends.append(None)
                continue
            values = whitening @ own
            across = np.eye(len(own)) - np.outer(values, values) / (values @ values)
            curvature = weight / np.linalg.norm(values) * whitening.T @ across @ whitening
            bends.append(Bend(np.eye(len(own)), curvature))
        return bends

    def _terms(self, named: Values) -> list[cp.Expression]:
        pairs = zip(self._curves, self._parts, strict=True)
        return [cp.norm(times(p, self._variable(named, j))) for j, parts in pairs for p in parts]

    def _problem(self, whole: dict[str, Any]) -> Regression:
        working = self._working
        every = np.eye(len(working.centre))
        free = np.delete(every, np.r_[tuple(self.places)], axis=1)
        pairs = zip(self.places, self._whitenings, strict=True)
        basis = np.hstack([free, *(every[:, place] @ np.linalg.inv(own) for place, own in pairs)])
        edges = np.cumsum([free.shape[1], *(len(part) for parts in self._parts for part in parts)])
        whole |= {"root": working.root, "centre": working.centre, "limits": working.limits}
        return GroupRidgeRegression(**whole, basis=basis, edges=edges)


class PenalisedValues(PenalisedJoint):
    """A user's convex penalty of each curve's values on the joint problem's grid."""

    def solve(self, lam: float) -> Point:
        point = self._solution(np.array([lam]))
        for place, own in zip(self.places, self._own, strict=True):
            point.coefficients[place] = own.exact(point.coefficients[place])
        return point

    @cached_property
    def _own(self) -> list["_OwnPenalty"]:
        layout, terms = self.joint.layout, self._design.terms
        basis = layout.bsplines.matrix(layout.grid, 0)
        own = []
        for curve, place in zip(self._curves, self.places, strict=True):
            unit = 1.0 if self.penalty.standardize else self._noise.scale / terms[curve].scale
            first = self.full.coefficients[place]
            own.append(_OwnPenalty(self.penalty, unit * basis, first, layout.grid))
        return own

    def freedom(self, point: Point, lam: float) -> Array:
        if own_method(self.penalty, "df") is None:
            return super().freedom(point, lam)
        freedom = self.joint.smoothness.freedom(self.joint.rows)
        for curve, place, own in zip(self._curves, self.places, self._own, strict=True):
            values = own.basis @ point.coefficients[place]
            freedom[curve] = own_df(self.penalty, values, own.context)
        return freedom

    def _bends(self, point: Point, lam: float) -> list[Bend | None]:
        pairs = zip(self.places, self._own, strict=True)
        return [own.bend(point.coefficients[place], lam) for place, own in pairs]

    def _each(self, method: Callable[..., Any], named: Values) -> list[Any]:
        pairs = zip(self._curves, self._own, strict=True)
        return [call(method, times(o.basis, self._variable(named, j)), o.context) for j, o in pairs]

    def _terms(self, named: Values) -> list[cp.Expression]:
        return [sum(self._each(self.penalty.expression, named))]

    def _problem(self, whole: dict[str, Any]) -> Regression:
        if (method := own_method(self.penalty, "constraints")) is None:
            return Regression(**whole)
        joints = whole.pop("penalty_constraints")

        def constraints(named: Values) -> list[cp.Constraint]:
            return joints(named) + [c for own in self._each(method, named) for c in as_list(own)]

        return Regression(**whole, penalty_constraints=constraints)


class _OwnPenalty:
    """A user's penalty on one curve, as a function of that curve's standard coefficients."""

    def __init__(self, penalty: ConvexPenalty, basis: Array, first: Array, grid: Array) -> None:
        self.basis = basis
        self.context = PenaltyContext(basis @ first, u=grid)
        self._values = cp.Variable(len(grid), name="curve")
        self._term = checked_term(penalty, self._values, self.context)
        is_alone = [each.id for each in self._term.variables()] == [self._values.id]
        self._is_readable = is_alone and not own_method(penalty, "constraints")
        self._kinks = find_kinks(self._term, self._values, basis) if self._is_readable else None
        self._noise = np.ones(len(first))

    def exact(self, coefficients: Array) -> Array:
        """Make exact the zeros and the ties that the solver has found."""
        if self._kinks is not None:
            coefficients = self._kinks.exact(coefficients, self._noise)
        if np.abs(coefficients).max() <= _ZERO:
            return 0.0 * coefficients
        if np.ptp(coefficients) <= _ZERO:
            return np.full(len(coefficients), coefficients.mean())
        return coefficients

    def bend(self, coefficients: Array, lam: float) -> Bend | None:
        """The kinks give the directions, and differences of the gradient give the curvature."""
        if not self._is_readable:
            return None
        directions = np.eye(len(coefficients))
        if self._kinks is not None:
            directions = self._kinks.free_directions(coefficients, self._noise)
        count = directions.shape[1]
        if self._term.is_pwl() or not count:
            return Bend(directions, np.zeros((count, count)))
        nudged = [self._gradient(coefficients + _NUDGE * each) for each in directions.T]
        rises = (np.array(nudged) - self._gradient(coefficients)) @ directions / _NUDGE
        return Bend(directions, lam * (rises + rises.T) / 2)

    def _gradient(self, coefficients: Array) -> Array:
        self._values.value = self.basis @ coefficients
        gradient = self._term.grad[self._values]
        if gradient is None:  # at the edge of the penalty's domain
            return np.full(len(coefficients), np.nan)
        return gradient.toarray().ravel() @ self.basis
