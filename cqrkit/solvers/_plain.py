"""A problem in the plain form that a user's `structured` solver sees, and the way back."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..atoms._loss import SmoothForm
from ..atoms.losses import CompositeQuantile, Loss
from ..errors import ParameterError
from ..problems._regression import Regression, outlying_loss, relative_gap
from ..problems._ridge import RidgeRegression
from ..support._algebra import block_diag
from ..support._arguments import vector
from ..support._stats import Array
from ._with_cvxpy import SNAPS


@dataclass(frozen=True, eq=False)
class PlainRegression:
    """What a `structured` solver gets. It is to minimise, over the intercepts ``a`` and ``β``,

    ``Σ_i Σ_k weights_i L_k(response_ik − a_k − design_i'β) + Σ_j l1_j |β_j| + P(β) + β'Qβ / 2``.

    Unless the solver ``handles`` more, ``L_k`` is ``level_weights_k`` times the check loss at
    ``taus_k``, and the last two terms are absent. With ``"smooth"`` the loss may be any that has a
    `derivative`. With ``"prox"`` there may be a penalty ``P``, which `prox` applies. With
    ``"quadratic"`` there may be a matrix ``Q``. The arrays are read-only, and of about unit size.

    Attributes
    ----------
    design : ndarray of shape (n, p)
    response : ndarray of shape (n, q)
    weights : ndarray of shape (n,)
    taus, level_weights : ndarray of shape (q,)
        For a loss without quantile levels they are NaN and 1.
    l1 : ndarray of shape (p,)
        Finite, and 0 for a coefficient without a penalty.
    has_intercepts : bool
        If it is False, ``a`` is held at 0. That is so after a pilot, whose curves hold them.
    quadratic : ndarray of shape (p, p), or None
        ``Q``, which in the joint problem measures the splines' roughness.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> one = np.ones(1)
    >>> median = ck.PlainRegression(np.eye(1), 3 * np.eye(1), one, one / 2, one, one, False)
    >>> median.objective(None, [1.0]), median.prox([1.0], 0.25)
    (2.0, array([0.75]))
    """

    design: Array
    response: Array
    weights: Array
    taus: Array
    level_weights: Array
    l1: Array
    has_intercepts: bool
    quadratic: Array | None = None
    _smooth: Loss | None = field(default=None, kw_only=True, repr=False)
    _penalty: _Penalty | None = field(default=None, kw_only=True, repr=False)

    def objective(self, intercepts: ArrayLike | None, beta: ArrayLike) -> float:
        """Give the objective's value."""
        slopes = np.asarray(beta, float)
        residuals = _residuals(self, intercepts, slopes)
        if self._smooth is None:
            losses = residuals * (self.taus - (residuals < 0)) * self.level_weights
        else:
            losses = self._smooth.value_at(residuals)
        total = (self.weights @ losses).sum() + self.l1 @ np.abs(slopes)
        total += 0 if self.quadratic is None else slopes @ self.quadratic @ slopes / 2
        return float(total + (self._penalty.value(slopes) if self._penalty else 0))

    def derivative(self, residuals: ArrayLike) -> Array:
        """Give a smooth loss's slope at each residual, as (n, q) and before the rows' weights."""
        if self._form is None:
            raise ParameterError(
                "This solver asks for the loss's derivative, and the check loss has a corner; use "
                "SmoothedQuantile, or another solver."
            )
        return self._form.derivative(np.asarray(residuals, float))

    @cached_property
    def _form(self) -> SmoothForm | None:
        return None if self._smooth is None else self._smooth.smooth_form

    def prox(self, values: ArrayLike, step: float) -> Array:
        """Give the ``b`` that minimises ``step (Σ_j l1_j |b_j| + P(b)) + ‖b − values‖² / 2``."""
        given = np.asarray(values, float)
        if self._penalty is not None:  # which then holds any lasso too
            return self._penalty.prox(given, step)
        return given - np.clip(given, -step * self.l1, step * self.l1)


def _residuals(regression: PlainRegression, intercepts: ArrayLike | None, beta: Array) -> Array:
    residuals = regression.response - (regression.design @ beta)[:, None]
    return residuals - np.asarray(intercepts) if regression.has_intercepts else residuals


class _Penalty:
    """A problem's term ``λ P``, for its coefficients times ``stretch``."""

    def __init__(self, problem: Regression) -> None:
        assert problem.proximal and problem.penalty and problem.units
        self.stretch, self._prox = problem.proximal.in_working_units(problem.units)
        self._lam, self._beta = problem.lam, cp.Variable(len(self.stretch))
        theta = cp.hstack([np.zeros(problem.n_intercepts), self._beta / self.stretch])
        self._term = problem.lam * problem.penalty(problem.named(theta)) / problem.units.factor

    def value(self, beta: Array) -> float:
        self._beta.save_value(beta)
        return float(self._term.value)

    def prox(self, values: Array, step: float) -> Array:
        return self._prox(values, step * self._lam)


def obstacle_to(problem: Regression, handles: Collection[str]) -> str | None:
    """Name the part of a problem that a solver cannot take, if it handles these features."""
    needed = {}
    if isinstance(problem, RidgeRegression):
        if problem.user or len(problem.limits[1]):
            return "constraints, shapes or terms"
        if np.ndim(problem.lam) or problem.functions.shape[1] > 1 or _constant_of(problem) is None:
            return "a joint problem that has a further penalty, a spread or slopes by level"
        needed["quadratic"] = "the splines' roughness penalty"
    elif problem.user or problem.penalty_constraints:
        return "constraints or terms"
    elif problem.penalty is not None:
        if problem.proximal is None:
            return "a convex penalty that has no proximal map"
        needed["prox"] = "a convex penalty"
    if not problem.loss.is_check_loss:
        if problem.loss.smooth_form is None:
            return f"{problem.loss!r}, which has no derivative"
        needed["smooth"] = "a smooth loss"
    if lacking := [feature for feature in needed if feature not in handles]:
        parts = " and ".join(needed[feature] for feature in lacking)
        return f"{parts}, unless structured is given handles={[*handles, *lacking]}"
    return None


def _constant_of(problem: RidgeRegression) -> Array | None:
    """The coefficients that add 1 to every row, at no cost. With one level none are needed."""
    if problem.loss.q == 1:
        return np.empty(0)
    matrix = np.vstack([problem.design.tocsr().toarray(), problem.root[:, problem.places[0]]])
    target = np.r_[problem.offset_column, np.zeros(len(problem.root))]
    found = np.linalg.lstsq(matrix, target, rcond=None)[0]
    return found if np.allclose(matrix @ found, target, 0, 1e-7) else None


class Translation:
    """One problem as a `PlainRegression`, beside its optimum.

    The problem's unknowns are ``matrix @ (a, β) + shift``.
    """

    def __init__(self, problem: Regression, optimum: Array) -> None:
        loss, self._problem = problem.loss, problem
        penalty = problem.proximal and _Penalty(problem)
        own = (
            self._of_joint(problem)
            if isinstance(problem, RidgeRegression)
            else self._of_linear(penalty)
        )
        design, response, l1, quadratic = own
        levels = np.full(loss.q, np.nan), np.ones(loss.q)
        levels = (loss.taus, loss.weights) if isinstance(loss, CompositeQuantile) else levels
        given = (
            design,
            np.broadcast_to(response, (len(design), loss.q)),
            problem.weights,
            *levels,
            l1,
        )
        arrays: Any = [np.array(each, float) for each in given]
        for each in arrays + [quadratic] * (quadratic is not None):
            each.flags.writeable = False
        smooth = None if loss.is_check_loss else loss
        arrays += [self._count > 0, quadratic]
        self.regression = PlainRegression(*arrays, _smooth=smooth, _penalty=penalty)
        best = self.pair(optimum)
        self._least = self.regression.objective(*best)
        self._outlying = outlying_loss(loss, _residuals(self.regression, *best), problem.weights)

    def _of_linear(self, penalty: _Penalty | None) -> tuple[Any, ...]:
        """Leave out the columns that are held at 0, and give the others a penalty's units."""
        problem, self._count = self._problem, self._problem.n_intercepts
        l1 = np.zeros(problem.design.shape[1]) if problem.l1 is None else problem.l1
        free, stretch = np.isfinite(l1), penalty.stretch if penalty else np.ones(len(l1))
        factors, kept = (
            np.r_[np.ones(self._count), stretch],
            np.r_[np.ones(self._count, bool), free],
        )
        self._matrix = sparse.diags_array(1 / factors, format="csr")[:, kept]
        self._inverse = sparse.diags_array(factors, format="csr")[kept]
        self._shift = np.zeros(len(kept))
        return (problem.design / stretch)[:, free], problem.response, l1[free], None

    def _of_joint(self, problem: RidgeRegression) -> tuple[Any, ...]:
        """The offsets, which sum to 0, and one column of the constant become free intercepts."""
        offsets, groups = problem.patterns.shape[1], problem.groups
        design, root = problem.design.tocsr().toarray(), problem.root[:, offsets:]
        response = problem.response - (design @ problem.centre[offsets:])[:, None]
        quadratic, self._count = root.T @ root, problem.loss.q * (offsets > 0)
        if groups is not None:
            design = np.c_[design, groups.matrix.toarray()]
            quadratic = block_diag(quadratic, groups.penalty.toarray())
        self._shift = np.r_[problem.centre, np.zeros(problem.size - len(problem.centre))]
        kept, self._matrix = np.ones(design.shape[1], bool), np.eye(problem.size)
        if offsets:
            constant: Any = _constant_of(problem)
            kept[np.abs(constant).argmax()] = False
            of_mean = np.outer(
                np.pad(constant, (0, len(kept) - len(constant))), np.ones(self._count)
            )
            of_intercepts = np.vstack([problem.patterns.T, of_mean / self._count])
            self._matrix = np.hstack([of_intercepts, self._matrix[:, offsets:][:, kept]])
        self._inverse = np.linalg.inv(self._matrix)
        return design[:, kept], response, np.zeros(kept.sum()), quadratic[np.ix_(kept, kept)]

    def pair(self, theta: Array) -> tuple[Array, Array]:
        """Give the intercepts and ``β`` that the user's function knows."""
        intercepts, beta = np.split(self._inverse @ (theta - self._shift), [self._count])
        return intercepts if self._count else np.zeros(self._problem.loss.q), beta

    def theta(self, intercepts: Any, beta: Any) -> Array | None:
        """Undo `pair`, or give None if they have the wrong sizes."""
        given = [vector(intercepts) if self._count else np.empty(0), vector(beta)]
        if [len(each) for each in given] != [self._count, len(self.regression.l1)]:
            return None
        with np.errstate(invalid="ignore"):
            return self._matrix @ np.concatenate(given) + self._shift

    def gap(self, theta: Array) -> float:
        """Give the objective's relative excess over the least."""
        reached = self.regression.objective(*self.pair(theta))
        return float(relative_gap(reached, self._least, self._outlying))

    def snapped(self, theta: Array) -> Array:
        """Make 0 what a penalty acts on and the solver has left near 0, unless that is worse."""
        problem, is_penalised = self._problem, np.zeros(len(theta), bool)
        if problem.l1 is not None or problem.proximal is not None:
            own: Any = problem.proximal.penalised if problem.proximal else problem.l1
            is_penalised[problem.n_intercepts :] = own > 0
        tries = (np.where(is_penalised & (np.abs(theta) < size), 0.0, theta) for size in SNAPS)
        allowed = max(2 * self.gap(theta), 1e-9)
        return next((each for each in tries if self.gap(each) <= allowed), theta)
