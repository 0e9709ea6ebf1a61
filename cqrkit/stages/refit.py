"""The refit stage: one global estimate of the linear coefficients."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import CqrkitWarning, DataError, ParameterError
from ..problems._regression import Linear, LinearSolver, check_loss
from ..problems._user_terms import Extras
from ..smoothers._curves import interpolate
from ..solvers._with_cvxpy import Choice, Effort
from ..support._arguments import instance, listing, one_of
from ..support._runtime import warn
from ..support._stats import Array, mean_sd
from .local import LocalFit

__all__ = ["RefitFit", "RefitStage"]

_OFF_CENTRE = 2.0  # standard deviations


class RefitStage:
    """Minimise ``Σ_i w_i L(y*_ik − d_i'β)``, with the curves taken from a pilot fit.

    Parameters
    ----------
    data : Data
    pilot : LocalFit, optional
        A solved `LocalStage` on these data. Data without an index need none: the problem is then
        linear regression, with a free intercept for each level.
    refit : "profile" or "paper", default "profile"
        The paper has ``y*_ik = y_i − ã0_k(u_i) − x_i'ã(u_i)`` and ``d_i = z_i``, which needs
        centred ``z``. The profile refit, this project's extension, takes ``ẑ_i``, the local
        least-squares fit of ``z`` on ``(1, x)``, from ``d_i``, and ``ẑ_i'β̃(u_i)`` from ``y*_ik``.
    loss : Loss, optional
        The pilot's by default, or without a pilot ``CompositeQuantile(9)``.
    constraints, terms : callable or list of callables, optional
        Give cvxpy constraints, or convex terms to add to the objective, for ``beta`` in the
        user's units. Without an index they may also name ``intercepts``.

    Attributes
    ----------
    response : ndarray of shape (n, q)
        ``y*``, for the rows of ``data``. Without an index it is the one column ``y``.
    design : ndarray of shape (n, p)
        ``d``.
    """

    def __init__(
        self,
        data: Data,
        pilot: LocalFit | None = None,
        refit: str = "profile",
        *,
        loss: Loss | None = None,
        constraints: Any = None,
        terms: Any = None,
    ) -> None:
        self.data = instance("data", data, Data, "Data(y, u, x=x, z=z)")
        self.pilot, self.refit = pilot, one_of("refit", refit, ["profile", "paper"])
        if data.has_index or pilot is not None:
            pilot = instance("pilot", pilot, LocalFit, "LocalStage(data, bandwidth=h).solve()")
            _check_pilot(data, pilot, loss)
            pilot.stage._check_reach()
            loss = pilot.stage.loss if loss is None else loss
            self.response, self.design = _partial_residuals(data, pilot, refit == "profile")
            self._check_design()
        else:
            self.response, self.design = data.y[:, None], data.z
        self.loss = check_loss(CompositeQuantile() if loss is None else loss, data, "refit")
        free, extras = pilot is None, self._extras("refit", constraints, terms)
        self._linear = Linear(
            self.response, self.design, data.weights, self.loss, free, extras, data._rounding
        )

    def _extras(self, stage: str, constraints: Any, terms: Any) -> Extras:
        shapes = Linear.shapes(len(self.data.z_names), self.loss.q, self.pilot is None)
        extras = Extras(stage, constraints, terms, shapes, "beta")
        extras.need_intercepts(self.loss._used)
        return extras

    def _check_design(self) -> None:
        data, names = self.data, np.array(self.data.z_names)
        mean, sd = mean_sd(data.z, data.weights)
        if self.refit == "paper":
            if len(far := names[np.abs(mean) > _OFF_CENTRE * sd].tolist()):
                advice = 'subtract their means, or use refit="profile"'
                message = f"The paper's refit needs centred columns, and {listing(far)} are not"
                warn(CqrkitWarning(f"{message}; {advice}."))
            return
        kept = mean_sd(self.design, data.weights)[1] / sd
        if len(lost := names[kept < 1e-7].tolist()):
            raise DataError(
                f"{listing(lost)} is a function of the index {data.u_name!r} and the varying "
                "columns, so the curves absorb it; drop it, or widen the bandwidth."
            )
        if len(weak := names[kept < 0.05].tolist()):
            warn(
                CqrkitWarning(
                    f"The curves absorb nearly all of {listing(weak)}, which is close to a "
                    f"function of the index {data.u_name!r}; its coefficient is unreliable."
                )
            )

    def problem(self) -> cp.Problem:
        """Give the problem, with ``beta`` in the user's units."""
        return self._linear.problem(None)

    def solve(self, solver: Any = "auto", solver_options: Any = None) -> "RefitFit":
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver and its options."""
        effort = Effort()
        answer = LinearSolver(self._linear, Choice(solver, solver_options), effort).solve()
        return RefitFit(self, *answer, effort)


class RefitFit:
    """The solution of a `RefitStage`.

    Attributes
    ----------
    stage : RefitStage
    beta : ndarray of shape (p,)
    intercepts : ndarray of shape (q,)
        All 0 with an index, where the curves hold them.
    solver : str
        The solvers that served.
    """

    def __init__(self, stage: RefitStage, intercepts: Array, beta: Array, effort: Effort) -> None:
        self.stage, self.intercepts, self.beta = stage, intercepts, beta
        self.solver, self._effort = effort.label, effort

    def __repr__(self) -> str:
        return f"RefitFit(beta={self.beta}, {self.solver})"

    @cached_property
    def _scale(self) -> float:
        """A robust, positive scale of the residuals."""
        stage = self.stage
        return stage.data._residual_scale(stage.response.mean(axis=1) - stage.design @ self.beta)


def _check_pilot(data: Data, pilot: LocalFit, loss: Any) -> None:
    fitted = pilot.data
    if not data.has_index or (fitted.x_names, fitted.z_names) != (data.x_names, data.z_names):
        raise ParameterError("The pilot was fitted on other columns; solve a LocalStage on these.")
    if isinstance(loss, Loss) and loss.q != pilot.q:
        raise ParameterError(
            f"The loss has {loss.q} levels and the pilot has {pilot.q}; give both the same levels."
        )


def _partial_residuals(data: Data, pilot: LocalFit, profile: bool) -> tuple[Array, Array]:
    """Give ``y*`` and ``d``. Terms that cancel are combined before they are interpolated."""
    intercepts, alpha, design = pilot.intercepts, pilot.alpha, data.z
    if profile:
        moved = np.einsum("gp,gpj->gj", pilot.beta, pilot._projection)
        intercepts, alpha = intercepts + moved[:, :1], alpha + moved[:, 1:]
        design = data.z.copy(order="F")
        for column, projection in zip(design.T, pilot._projection.transpose(1, 0, 2), strict=True):
            at_rows = interpolate(pilot.points, projection, data.u)
            column -= at_rows[:, 0] + np.einsum("ij,ij->i", at_rows[:, 1:], data.x)
    partial = data.y - np.einsum("ij,ij->i", interpolate(pilot.points, alpha, data.u), data.x)
    response = interpolate(pilot.points, -intercepts, data.u)
    response += partial[:, None]
    return response, design
