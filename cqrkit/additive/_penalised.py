"""The joint problem with a penalty on whole curves or columns, as a function of λ.

Coefficients here are **standard** ones: the working coefficients over the residuals' scale. So a
curve is in residual scales for each standard deviation of its column. With slopes by level, the
penalty takes a curve's or a column's coefficients for all the functions of the level together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._penalty import PenaltyContext
from ..atoms._reweighting import Grouping, weights_at
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.penalties import ConvexPenalty
from ..effects._design import LINEAR, basis_of, columns_of
from ..problems._compiler import STRONGEST
from ..problems._expressions import times
from ..problems._layout import Values
from ..problems._regression import Regression
from ..problems._ridge import RidgeRegression
from ..problems._user_terms import as_list
from ..selection._convex import checked_term
from ..selection._kinks import find_kinks
from ..selection._own_methods import call, own_df, own_method
from ..selection._penalised import last_step, reweights
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._ridge import GroupRidgeRegression
from ..solvers._solver import SolveStats
from ..support._algebra import block_diag, with_ridge
from ..support._records import fields_of
from ..support._stats import Array
from ._candidates import Candidate
from ._layout import GRID_STEPS
from ._problem import JointProblem
from ._rows import Point

ZERO = 1e-6  # residual scales: what a solver leaves of a part of a curve that is 0
_ROUNDING = 1e-9  # of the largest norm: what arithmetic leaves of a part that is exactly 0
_SETTLED = 1e-6  # a change in the coefficients, relative to the largest
_NUDGE = 1e-7  # residual scales: the step over which a user's penalty's curvature is measured

_Problem = TypeVar("_Problem", bound=Regression)


class Bend(NamedTuple):
    """How a penalty acts on one candidate near a solution."""

    directions: Array  # columns that span the changes which no kink holds back
    curvature: Array  # the second derivatives in its coefficients, before the multiplier


class Freedom(NamedTuple):
    """The same for all the unknowns but the groups'."""

    span: Array
    curvature: Array  # in the units of the rows' cross-products
    unknown: Array  # marks the unknowns of which the penalty tells neither


class PenalisedJoint(ABC):
    """Solves at one λ after another. Each kind of penalty has a subclass.

    A solution is the unknowns of the joint problem in standard units, and ``full`` is the one
    without the penalty. The penalty on curves is multiplied by the loss's curvature, which makes λ
    mean the same for every loss. That on linear columns has the factor ``n q`` of `SelectStage`.
    """

    acts_anywhere = False  # or only on the candidates

    def __init__(
        self,
        joint: JointProblem,
        full: Point,
        penalty: Any,
        candidates: Sequence[Candidate],
        choice: SolverChoice,
        stats: SolveStats,
        scale: float = 1.0,
    ) -> None:
        self.joint = joint
        self.start = full
        self.scale = scale
        self.penalty = penalty
        self.candidates = candidates
        self.choice = choice
        self.stats = stats
        self._solvers: Solvers | None = None
        self.working = working = joint.working(joint.in_working_units(full))
        assert working.start is not None and working.units is not None
        self._factor = working.units.factor
        self._centre = np.pad(working.centre, (0, working.size - len(working.centre)))
        self.full = self._last = working.start - self._centre
        self._is_linear = all(each.name == LINEAR for each in candidates)
        self.loss_size = joint.given_loss.size_at(joint.noise.scale)

    def on(self, joint: JointProblem, full: Point) -> Self:
        """Give the problem for other rows, whose solution without the penalty is ``full``."""
        options = self.choice, self.stats, self.scale
        return type(self)(joint, full, self.penalty, self.candidates, *options)

    @property
    def multiplier(self) -> float:
        noise = self.joint.noise
        of_a_row = noise.curvature * noise.scale**2
        of_a_row = self.joint.loss.q * self.loss_size if self._is_linear else of_a_row
        return self.scale * self.joint.rows.total_weight * of_a_row

    def first_lam(self) -> float:
        """Give a power of 10 from which to look for the λ of the smallest model."""
        sizes = (each.size(self.full) for each in self.candidates)
        return float(10.0 ** np.ceil(np.log10(max([1e-3, *sizes]))))

    def solve(self, lam: float) -> Array:
        """Find the solution. What the penalty makes 0 or constant is exactly so."""
        return self._solution(self._last_weights(lam))

    def _last_weights(self, lam: float) -> Array:
        def settled(one: Array, other: Array) -> bool:
            return bool(np.abs(one - other).max() <= _SETTLED * max(np.abs(other).max(), 1))

        about = partial(self.weights, lam=lam)
        return last_step(self.penalty, self.full, about, self._solution, settled)

    def weights(self, first: Array, lam: float) -> Array:
        """Give a weight for each of `terms`. A concave penalty takes them at ``first``."""
        return np.array([lam])

    @abstractmethod
    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        """The terms, of the named variables or of the standard coefficients."""

    @abstractmethod
    def exact(self, theta: Array, weights: Array) -> Array:
        """Clear what a solver has left of the parts that are 0."""

    def exact_row(self, row: Array) -> Array:
        """Do the same for the variables in the user's units."""
        return row

    def _bends(self, theta: Array, lam: float) -> list[Bend | None]:
        """Each candidate's `Bend`, or None where the penalty does not tell it."""
        sizes = (each.index.size for each in self.candidates)
        return [Bend(np.eye(size), np.zeros((size, size))) for size in sizes]

    def constraints(self, standard: cp.Expression) -> list[cp.Constraint]:
        return []

    def post_selection_fit(self, theta: Array, lam: float) -> tuple[Array, float]:
        """The fit that a solution stands for, and the λ that still acts on it."""
        return theta, lam

    def is_shrunk(self, lam: float) -> Array:
        """Mark the unknowns on which the penalty pulls."""
        pulls = np.zeros(len(self.full), bool)
        for each, weight in zip(self.candidates, self._pulls(lam), strict=True):
            pulls[each.index] = weight > 0
        return pulls

    def _pulls(self, lam: float) -> Sequence[float]:
        return [lam] * len(self.candidates)

    def row_of(self, theta: Array) -> Array:
        """Give the layout's row, in the user's units."""
        assert self.working.units is not None
        return self.working.units.to_user(theta + self._centre)

    def in_users_units(self, theta: Array) -> Point:
        """Undo the standard units."""
        return self.joint.from_row(self.exact_row(self.row_of(theta)))

    def of_row(self, row: Array, lam: float) -> Array:
        """Give the solution for which another solver has found this row of the layout."""
        start = self.joint.in_working_units(self.joint.from_row(row))
        working = self.joint.working(start)
        theta = working.start - np.pad(working.centre, (0, working.size - len(working.centre)))
        return self.exact(theta, self.weights(self.full, lam))

    def loss(self, theta: Array) -> float:
        """The sum of the losses and `group_penalty`, in the user's units."""
        total = self.working.total_loss(np.empty(0), theta + self._centre)
        return self._factor * total + self.group_penalty(theta)

    def group_penalty(self, theta: Array) -> float:
        """What any random effects pay for taking up a part of the fit."""
        groups, own = self.working.groups, theta[len(self.working.centre) :]
        return 0.0 if groups is None else float(self._factor * own @ groups.penalty @ own / 2)

    def edf(self, theta: Array, lam: float) -> Array:
        """Each unknown's share of the trace of the fit's slope in the response."""
        span, curvature, unknown = self.freedom(theta, lam)
        return np.where(unknown, np.nan, self._shares(span, curvature))

    def unpenalised_edf(self) -> Array:
        """The same without the penalty."""
        return self._shares(np.eye(len(self.working.centre)), 0.0)

    def _shares(self, span: Any, curvature: Array | float) -> Array:
        rows, smoothness = self.joint.rows, self.joint.smoothness
        count, functions = self.working.patterns.shape[1], range(len(smoothness.roots))
        grams = [(rows.ungrouped if j else rows).equations.gram for j in functions]
        gram = block_diag(np.eye(count), *grams)
        penalty = block_diag(np.zeros((count, count)), *map(smoothness.penalty, functions))
        span = sparse.csr_array(span)
        hessian = with_ridge(span.T @ (gram + penalty + curvature) @ span)
        return span.multiply(np.linalg.solve(hessian, span.T @ gram).T).sum(axis=1)

    def freedom(self, theta: Array, lam: float) -> Freedom:
        """Each candidate's coefficients give way to as many directions as it has."""
        size, noise = len(self.working.centre), self.joint.noise
        span, curvature, unknown = np.eye(size), np.zeros((size, size)), np.zeros(size, bool)
        strength = self.multiplier / (noise.curvature * noise.scale**2)
        for each, bend in zip(self.candidates, self._bends(theta, lam), strict=True):
            index = each.index.ravel()
            if (kind := each.kind(theta)) == 0 or (kind == 1 and each.level):
                width = int(kind == 1 or each.level == "free")
                directions = np.kron(np.eye(len(each.index)), np.ones((len(each.squares), width)))
                bend = Bend(directions, np.zeros((len(index), len(index))))
            if bend is None:
                unknown[index] = True
                continue
            span[:, index] = 0
            span[index[:, None], index[: bend.directions.shape[1]]] = bend.directions
            curvature[index[:, None], index] = strength * bend.curvature
        return Freedom(span[:, span.any(axis=0)], curvature, unknown)

    def _solution(self, weights: Array) -> Array:
        """Solve with these weights for the terms."""
        problem = self._weighted(self._whole, weights)
        if self._solvers is None:
            self._solvers = Solvers(problem, self.choice, self.stats)
        self._last = self._solvers.solve(replace(problem, start=self._last + self._centre))
        self._last = self._last - self._centre
        return self.exact(self._last.copy(), weights)

    def _weighted(self, problem: _Problem, weights: Array) -> _Problem:
        return replace(problem, lam=np.r_[1.0, self.multiplier * weights])

    def regression(self, lam: float) -> Regression:
        """Give the problem in the user's units. With several steps it is the last step's."""
        return self._weighted(self._with_terms(self.joint.regression()), self._last_weights(lam))

    def duals(self, solution: Point, lam: float) -> list[Array] | None:
        """Give the dual values of the user's constraints."""
        return self.joint.duals(
            solution, working=lambda: self._weighted(self._whole, self._last_weights(lam))
        )

    @cached_property
    def _whole(self) -> RidgeRegression:
        return self._with_terms(self.working)

    def _with_terms(self, plain: _Problem) -> _Problem:
        """Make a problem's penalty a vector: the roughness, and then the further terms."""
        joint = self.joint
        design, functions = joint.smoothness.design, joint.smoothness.functions

        def standard(named: Values) -> cp.Expression:
            own = joint.layout.coefficients(named)
            own = own if functions is None else np.linalg.pinv(functions) @ own
            own = times(design.to_working / joint.noise.scale, own.T).flatten("F")
            return cp.hstack([np.zeros(self.working.patterns.shape[1]), own])

        def penalty(named: Values) -> cp.Expression:
            roughness = plain.penalty(named) if plain.penalty else cp.Constant(0.0)
            return cp.hstack([roughness, *self.terms(named, standard(named))])

        def constraints(named: Values) -> list[cp.Constraint]:
            assert plain.penalty_constraints is not None
            return plain.penalty_constraints(named) + self.constraints(standard(named))

        return replace(plain, penalty=penalty, penalty_constraints=constraints)


class PenalisedNorms(PenalisedJoint):
    """A weighted sum of the norms of the candidates' parts."""

    def post_selection_fit(self, theta: Array, lam: float) -> tuple[Array, float]:
        """Refit what a `CurveLasso` or a `Structure` selects, without it (the relaxed lasso)."""
        if not isinstance(self.penalty, CurveLasso | Structure):
            return theta, lam
        kept = self._by_candidate(self._norms(theta) > 0)
        for own in kept:
            own[0] = own.any()  # a curve that varies has its mean too
        if (key := np.concatenate(kept).tobytes()) not in self._refits:
            last = self._last
            self._refits[key] = self._solution(np.where(np.concatenate(kept), 0.0, self._strongest))
            self._last = last
        return self._refits[key], 0.0

    def _pulls(self, lam: float) -> Sequence[float]:
        return [own.max() for own in self._by_candidate(self.weights(self.full, lam))]

    @cached_property
    def _refits(self) -> dict[bytes, Array]:
        return {}

    @cached_property
    def _parts(self) -> list[tuple[Candidate, Array]]:
        return [(each, part) for each in self.candidates for part in each.parts]

    def _by_candidate(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(each.parts) for each in self.candidates])[:-1])

    def _norms(self, theta: Array) -> Array:
        norms = np.array([np.linalg.norm(part @ theta[c.index.ravel()]) for c, part in self._parts])
        return np.where(norms > _ROUNDING * max(norms.max(), 1), norms, 0.0)

    @cached_property
    def _strongest(self) -> float:
        """A weight that no part withstands, unless a constraint holds it away from 0."""
        return STRONGEST * max(1.0, *(each.size(self.full) for each in self.candidates))

    def weights(self, first: Array, lam: float) -> Array:
        sizes = np.maximum(self._norms(first), 1e-12)
        if isinstance(self.penalty, CurveLasso | Structure):
            return np.minimum(lam / sizes, self._strongest)
        counts, units = np.array([(each.count, each.unit) for each in self.candidates]).T
        if self.penalty.standardize:
            weights = weights_at(self.penalty, sizes, lam, Grouping([])).l1
        else:
            weights = weights_at(self.penalty, sizes * units, lam, Grouping([])).l1
            weights *= units / self.loss_size if self._is_linear else 1 / units
        return np.minimum(counts * weights, self._strongest)

    def exact(self, theta: Array, weights: Array) -> Array:
        is_zero = self._by_candidate((self._norms(theta) <= ZERO) & (weights > 0))
        for each, zeros in zip(self.candidates, is_zero, strict=True):
            if zeros[-1]:  # it is flat, and may keep its mean
                has_mean = each.level == "free" or not zeros[0]
                theta[each.index] = theta[each.index].mean(axis=1, keepdims=True) * has_mean
        return theta

    def _bends(self, theta: Array, lam: float) -> list[Bend | None]:
        weights = self.weights(theta if reweights(self.penalty) else self.full, lam)
        bends: list[Bend | None] = []
        for each, own in zip(self.candidates, self._by_candidate(weights), strict=True):
            whitening = np.vstack(each.parts)
            values = whitening @ theta[each.index.ravel()]
            norm = np.linalg.norm(values) or 1.0
            across = np.eye(len(values)) - np.outer(values, values) / norm**2
            curvature = own[-1] / norm * whitening.T @ across @ whitening
            bends.append(Bend(np.eye(each.index.size), curvature))
        return bends

    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        return [cp.norm(times(part, standard[each.index.ravel()])) for each, part in self._parts]

    @cached_property
    def _whole(self) -> RidgeRegression:
        every = np.eye(len(self.working.centre))
        taken = np.concatenate([each.index.ravel() for each in self.candidates])
        free, penalised, readout = [np.delete(every, taken, axis=1)], [], []
        for each in self.candidates:
            own, whitening = every[:, each.index.ravel()], np.vstack(each.parts)
            if each.level == "free":
                free.append(own @ np.kron(np.eye(len(each.index)), np.ones((len(each.squares), 1))))
            penalised.append(own @ np.linalg.pinv(whitening))
            readout.append(whitening @ own.T)
        sizes = [sum(each.shape[1] for each in free), *(len(part) for _, part in self._parts)]
        return GroupRidgeRegression(
            **fields_of(super()._whole),
            basis=np.hstack(free + penalised),
            readout=np.vstack(readout),
            edges=np.cumsum(sizes),
        )


class PenalisedSizes(PenalisedJoint):
    """A convex penalty of the linear columns' sizes: the root mean squares of their slopes."""

    def exact(self, theta: Array, weights: Array) -> Array:
        for each in self.candidates:
            theta[each.index] *= each.size(theta) > 10 * ZERO
        return theta

    @cached_property
    def _sizes(self) -> tuple[cp.Variable, Array, PenaltyContext]:
        """Upper bounds on the sizes, the units in which the penalty sees them, and its context."""
        units = np.array([1.0 if self.penalty.standardize else c.unit for c in self.candidates])
        sizes = cp.Variable(len(units), name="sizes")
        initial = units * [each.size(self.full) for each in self.candidates]
        names = [self.joint.data.z_names[each.columns[0]] for each in self.candidates]
        context = PenaltyContext(initial, names, scales=units / [c.unit for c in self.candidates])
        checked_term(self.penalty, sizes, context)
        return sizes, units, context

    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        sizes, _, context = self._sizes
        scale = 1.0 if self.penalty.standardize else self.loss_size
        return [call(self.penalty.expression, sizes, context) / scale]

    def constraints(self, standard: cp.Expression) -> list[cp.Constraint]:
        sizes, units, _ = self._sizes
        norms = cp.hstack([cp.norm(standard[each.index.ravel()]) for each in self.candidates])
        return [cp.multiply(units, norms) <= sizes]


class PenalisedValues(PenalisedJoint):
    """A user's convex penalty of each curve's values on a grid, for each function of the level."""

    def exact(self, theta: Array, weights: Array) -> Array:
        for index, own in self._each:
            theta[index] = own.exact(theta[index])
        return theta

    @cached_property
    def _own(self) -> list[list["_OwnPenalty"]]:
        found = []
        for each in self.candidates:
            term: Any = self.joint.smoothness.design.terms[each.name]
            grid = term.effect.bsplines.grid(GRID_STEPS)
            basis = term.columns([grid]) * (1.0 if self.penalty.standardize else each.unit)
            if each.level == "free":  # the intercept is no part of the curve
                values = columns_of(term.effect, self.joint.data, self.joint.data.predictors())[0]
                means = self.joint.data.counts @ basis_of(term.effect, values) / self.joint.data.n
                basis -= basis.sum(axis=1, keepdims=True) * means
            scale = 1 / each.unit if self.penalty.standardize else 1.0
            found.append(
                [_OwnPenalty(self.penalty, basis, self.full[at], grid, scale) for at in each.index]
            )
        return found

    @property
    def _each(self) -> list[tuple[Array, "_OwnPenalty"]]:
        pairs = zip(self.candidates, self._own, strict=True)
        return [pair for each, own in pairs for pair in zip(each.index, own, strict=True)]

    def edf(self, theta: Array, lam: float) -> Array:
        if own_method(self.penalty, "df") is None:
            return super().edf(theta, lam)
        shares = self.unpenalised_edf()
        for index, own in self._each:
            shares[index] = own_df(self.penalty, own.basis @ theta[index], own.context) / len(index)
        return shares

    def _bends(self, theta: Array, lam: float) -> list[Bend | None]:
        found: list[Bend | None] = []
        for each, own in zip(self.candidates, self._own, strict=True):
            bends: Any = [o.bend(theta[at], lam) for at, o in zip(each.index, own, strict=True)]
            is_known = all(bend is not None for bend in bends)
            found.append(
                Bend(*(block_diag(*b) for b in zip(*bends, strict=True))) if is_known else None
            )
        return found

    def _called(self, method: Callable[..., Any], standard: cp.Expression) -> list[Any]:
        return [call(method, times(own.basis, standard[at]), own.context) for at, own in self._each]

    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        return [sum(self._called(self.penalty.expression, standard))]

    def constraints(self, standard: cp.Expression) -> list[cp.Constraint]:
        if (method := own_method(self.penalty, "constraints")) is None:
            return []
        return [each for own in self._called(method, standard) for each in as_list(own)]


class _OwnPenalty:
    """A user's penalty on one curve, as a function of that curve's standard coefficients."""

    def __init__(
        self, penalty: ConvexPenalty, basis: Array, first: Array, grid: Array, scale: float
    ) -> None:
        self.basis = basis
        self.context = PenaltyContext(basis @ first, u=grid, scales=np.full(len(grid), scale))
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
        if np.abs(coefficients).max() <= ZERO:
            return 0.0 * coefficients
        if np.ptp(coefficients) <= ZERO:
            return np.full(len(coefficients), coefficients.mean())
        return coefficients

    def bend(self, coefficients: Array, lam: float) -> Bend | None:
        """The kinks give the directions, and differences of the gradient give the curvature."""
        if not self._is_readable:
            return None
        directions = np.eye(len(coefficients))
        if self._kinks is not None:
            directions = self._kinks.free_directions(coefficients, self._noise)
        if self._term.is_pwl() or not directions.size:
            return Bend(directions, np.zeros((len(directions),) * 2))
        nudged = [self._gradient(coefficients + _NUDGE * each) for each in directions.T]
        rises = (np.array(nudged) - self._gradient(coefficients)) @ directions / _NUDGE
        back = np.linalg.pinv(directions)
        return Bend(directions, lam * back.T @ (rises + rises.T) @ back / 2)

    def _gradient(self, coefficients: Array) -> Array:
        self._values.value = self.basis @ coefficients
        gradient = self._term.grad[self._values]
        if gradient is None:  # at the edge of the penalty's domain
            return np.full(len(coefficients), np.nan)
        return gradient.toarray().ravel() @ self.basis
