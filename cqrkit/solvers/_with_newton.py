"""Newton's method, as a `Solver`."""

import time
from functools import cached_property, partial

import numpy as np

from ..atoms._calculus import QuadraticPieces, SmoothForm
from ..problems._family import Family
from ..problems._regression import Regression
from ..support._stats import Array
from ._least_squares import weighted_lasso
from ._newton import TOLERANCE, Model, Newton, SmoothLoss
from ._newton_batch import solve_in_batches
from ._newton_sweep import NewtonSweep
from ._solver import Solver


class NewtonSolver(Solver):
    """Smooth losses with an L1 term. Each solve starts from the last one's answer."""

    name = "newton"
    _last: Array | None = None

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return cls.is_plain(problem) and problem.loss.smooth_form is not None

    @cached_property
    def _form(self) -> SmoothForm:
        form = self.first.loss.smooth_form
        assert form is not None
        return form

    @cached_property
    def _compiled(self) -> NewtonSweep:
        assert isinstance(self._form, QuadraticPieces)
        return NewtonSweep(self.first.design.T, self.first.response.T, self._form)

    def solve(self, problem: Regression) -> Array:
        started = time.perf_counter()
        l1 = np.zeros(problem.layout.size)
        if problem.l1 is not None:
            l1[problem.n_intercepts :] = problem.l1
        minimiser = partial(_with_l1, l1)
        if self._last is None:
            newton = Newton(np.zeros(len(l1)), minimiser, damping=1.0)
        else:
            newton = Newton(self._last, minimiser, damping=1e-6)
        with np.errstate(all="ignore"):  # a step that is too long may overflow the loss
            theta = newton.solve(SmoothLoss(problem, self._form), TOLERANCE)
        self._last = None if np.isnan(theta).any() else theta
        self.stats.add({self.name}, time.perf_counter() - started, newton.steps)
        return theta

    def sweep(self, family: Family, members: Array) -> Array:
        started = time.perf_counter()
        if isinstance(self._form, QuadraticPieces):
            theta, steps = self._compiled.solve(*family.windows(members))
        else:
            start = np.zeros(family.shared.layout.size) if self._last is None else self._last
            theta, steps = solve_in_batches(family, members, self._form, start)
            self._last = None if np.isnan(theta[-1]).any() else theta[-1]
        self.stats.add({self.name}, time.perf_counter() - started, steps)
        return theta


def _with_l1(l1: Array, model: Model) -> Array:
    moment = model.hessian @ model.centre - model.gradient
    return weighted_lasso(model.hessian, moment, l1, model.centre)
