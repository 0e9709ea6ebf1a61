"""The joint problem with a `Penalty` of its variables, or with a sum of penalties."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..atoms._balance import at_values
from ..atoms._penalty import PenaltyContext
from ..atoms._sums import penalised_columns, sharing_lam, variables_of, with_strengths
from ..effects._design import LINEAR
from ..problems._constraints import value_of
from ..problems._layout import Values
from ..problems._user_terms import UserTerms
from ..selection._kinks import Kinks, find_kinks
from ..selection._own_methods import call, own_df, own_method
from ..selection._penalised import reweights
from ..support._stats import Array
from ._candidates import Candidate
from ._penalised import ZERO, Freedom, PenalisedJoint
from ._problem import JointProblem
from ._rows import Point

_MOVING_COLUMNS = {"beta", "level_coef", "fitted", "residuals", "quantiles"}


class PenalisedFunction(PenalisedJoint):
    """``n q λ`` times a function of the variables, which are in the user's units."""

    acts_anywhere = True

    @property
    def multiplier(self) -> float:
        return self.scale * self.joint.data.n * self.joint.loss.q

    @property
    def _callable(self) -> Callable[..., Any]:
        return self.penalty.function

    @cached_property
    def _function(self) -> UserTerms:
        return self.joint.layout.penalty_term(self._callable)

    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        return [self._function.term(self.joint.layout.views(named)[0])]

    @cached_property
    def _of_row(self) -> tuple[cp.Expression, cp.Variable]:
        """The function of one variable, which holds the layout's row but for any groups."""
        layout, count = self.joint.layout, self.joint.smoothness.design.n_groups
        row = cp.Variable(layout.size - count)
        named = layout.split(cp.hstack([row, np.zeros(count)]) if count else row)
        named |= {"group_coef": cp.Variable(count)} if count else {}
        return self._function.term(layout.views(named)[0]), row

    @cached_property
    def _kinks(self) -> Kinks | None:
        term, row = self._of_row
        return find_kinks(term, row, sparse.eye_array(row.size))

    @cached_property
    def _to_row(self) -> tuple[Array, Array]:
        """The map from the unknowns to that row, and each entry's change for a residual scale."""
        assert self.working.units is not None
        matrix = sparse.csr_array(self.working.units.affine()[0])
        matrix = matrix[: self._of_row[1].size, : len(self.working.centre)].toarray()
        sizes = np.linalg.norm(matrix, axis=1)
        return matrix, np.where(sizes > 0, sizes, 1.0)

    def first_lam(self) -> float:
        """Give a power of 10 at which the penalty weighs about as much as the loss."""
        term, row = self._of_row
        groups = [(each, np.ones(each.size)) for each in term.variables() if each is not row]
        with at_values([(row, self.row_of(self.full)[: row.size]), *groups]):
            weight = self.multiplier * abs(value_of(term))
        if not 0 < weight < np.inf:
            return 1.0
        return float(10 ** np.ceil(np.log10(self.loss(self.full) / weight + 1e-300)))

    def exact(self, theta: Array, weights: Array) -> Array:
        for each in self.candidates if weights.any() else ():
            own = theta[each.index]
            if each.size(theta) <= 10 * ZERO:
                theta[each.index] = own.mean(axis=1, keepdims=True) * (each.level == "free")
            elif each.level and np.ptp(own, axis=1).max() <= ZERO:
                theta[each.index] = own.mean(axis=1, keepdims=True)
        return theta

    def exact_row(self, row: Array) -> Array:
        if self._kinks is not None:
            noise = self._to_row[1]
            row[: len(noise)] = self._kinks.exact(row[: len(noise)], noise)
        return row

    def is_shrunk(self, lam: float) -> Array:
        moves_columns = bool(variables_of(self.penalty, is_by_level=True) & _MOVING_COLUMNS)
        return np.full(len(self.full), lam > 0 and moves_columns)

    def freedom(self, theta: Array, lam: float) -> Freedom:
        size = len(self.working.centre)
        if self._kinks is None or not self._kinks.can_count:
            return Freedom(np.eye(size), np.zeros((size, size)), np.ones(size, bool))
        matrix, noise = self._to_row
        held = self._kinks.held_rows(self.exact_row(self.row_of(theta))[: len(noise)], noise)
        span = (
            null_space(held @ (matrix / noise[:, None]), rcond=1e-8) if len(held) else np.eye(size)
        )
        return Freedom(span, np.zeros((size, size)), np.zeros(size, bool))


class PenalisedLevels(PenalisedFunction):
    """A `ConvexPenalty` whose expression takes ``level_coef``, in that penalty's own units."""

    @property
    def multiplier(self) -> float:
        return super().multiplier * (self.loss_size if self.penalty.standardize else 1.0)

    @cached_property
    def _columns(self) -> tuple[Array, PenaltyContext]:
        """The positions of the penalised columns, and the context that goes with them."""
        names = self.joint.data.z_names
        places = np.flatnonzero(penalised_columns(self.penalty, names))
        scales = self.joint.smoothness.design.terms[LINEAR].scale[places] / self.joint.noise.scale
        scales = scales if self.penalty.standardize else np.ones(len(places))
        initial = self._level_coef(self.row_of(self.full))[:, places].mean(axis=0) * scales
        return places, PenaltyContext(initial, [names[j] for j in places], scales=scales)

    def _level_coef(self, row: Array) -> Array:
        return self.joint.layout.split(row)["level_coef"]

    @property
    def _callable(self) -> Callable[..., Any]:
        places, context = self._columns
        picks = np.eye(len(self.joint.data.z_names))[:, places] * context.scales
        return lambda level_coef: call(self.penalty.expression, level_coef @ picks, context)

    def edf(self, theta: Array, lam: float) -> Array:
        if own_method(self.penalty, "df") is None:
            return super().edf(theta, lam)
        places, context = self._columns
        values = self._level_coef(self.exact_row(self.row_of(theta)))[:, places] * context.scales
        shares = self.unpenalised_edf()
        own = np.concatenate([self.candidates[j].index.ravel() for j in places])
        shares[own] = own_df(self.penalty, values, context) / len(own)
        return shares


class PenalisedSum(PenalisedJoint):
    """Each part is a problem of its own, about the same fit, and their terms add up."""

    def __init__(
        self, penalty: Any, parts: Sequence[PenalisedJoint], candidates: Sequence[Candidate]
    ) -> None:
        self._lead = lead = parts[sharing_lam(penalty).index(True)]
        super().__init__(lead.joint, lead.start, penalty, candidates, lead.choice, lead.stats)
        self._parts = parts
        self.acts_anywhere = any(part.acts_anywhere for part in parts)

    def on(self, joint: JointProblem, full: Point) -> Self:
        parts = [part.on(joint, full) for part in self._parts]
        return type(self)(self.penalty, parts, self.candidates)

    def first_lam(self) -> float:
        return self._lead.first_lam()

    def weights(self, first: Array, lam: float) -> Array:
        own = [
            part.multiplier * part.weights(first if reweights(part.penalty) else self.full, own)
            for part, own in with_strengths(self.penalty, self._parts, lam)
        ]
        return np.concatenate(own) / self.multiplier

    def exact(self, theta: Array, weights: Array) -> Array:
        ends = np.cumsum([len(part.weights(self.full, 1.0)) for part in self._parts])
        for part, own in zip(self._parts, np.split(weights, ends[:-1]), strict=True):
            theta = part.exact(theta, own)
        return theta

    def exact_row(self, row: Array) -> Array:
        for part in self._parts:
            row = part.exact_row(row)
        return row

    def terms(self, named: Values, standard: cp.Expression) -> list[cp.Expression]:
        return [term for part in self._parts for term in part.terms(named, standard)]

    def constraints(self, standard: cp.Expression) -> list[cp.Constraint]:
        return [each for part in self._parts for each in part.constraints(standard)]

    def is_shrunk(self, lam: float) -> Array:
        return np.any(
            [part.is_shrunk(own) for part, own in with_strengths(self.penalty, self._parts, lam)],
            axis=0,
        )

    def freedom(self, theta: Array, lam: float) -> Freedom:
        """A change must be open under every part, and their curvatures add."""
        spans, curvatures, unknown = zip(
            *(
                part.freedom(theta, own)
                for part, own in with_strengths(self.penalty, self._parts, lam)
            ),
            strict=True,
        )
        held = np.hstack([null_space(span.T) for span in spans]).T
        span = null_space(held, rcond=1e-8) if len(held) else spans[0]
        return Freedom(span, np.sum(curvatures, axis=0), np.any(unknown, axis=0))
