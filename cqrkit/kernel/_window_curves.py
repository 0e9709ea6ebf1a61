"""Curves that are read from the local fits at their points."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..data import Data
from ..errors import ParameterError, WindowWarning
from ..problems._user_terms import UserTerms
from ..solvers._solver import SolveStats
from ..support._arguments import listing
from ..support._stats import Array, interpolate, thin
from ..support._subclasses import Documented
from ..support._types import IndexValues
from ._influence import window_map
from ._sweep import Sweep, Swept
from ._windows import WindowLayout

_FARTHEST = 3.0  # of a well-filled window's centre from its rows, in their standard deviations
_TRACE_POINTS = 50  # windows from which the degrees of freedom are counted
_MOST_FINGERPRINTS = 50  # index values at which a constraint that takes u is checked for a change


class Grid(NamedTuple):
    """Curves that are given at rising points, and joined by straight lines."""

    points: Array
    coef: Array  # (G, q + d): the intercepts, and then α
    solver: str


def level_fits(coef: Array, x: Array) -> Array:
    """``α0_k + x'α`` as (m, q), from each row's intercepts and ``α``."""
    q = coef.shape[1] - x.shape[1]
    return coef[:, :q] + np.einsum("ij,ij->i", coef[:, q:], x)[:, None]


def mean_curves(coef: Array, q: int) -> Array:
    """The baseline and ``α`` as (m, 1 + d), from ``q`` intercepts and ``α``."""
    return np.column_stack([coef[:, :q].mean(axis=1), coef[:, q:]])


def with_dropped(values: Array, kept: Array, fill: float = 0.0) -> Array:
    """Put a column back for each dropped curve. The varying curves' columns come last."""
    used = np.r_[np.ones(values.shape[1] - kept.sum(), bool), kept]
    out = np.full((len(values), len(used)), fill, values.dtype)
    out[:, used] = values
    return out


class WindowCurves(Documented):
    """The local fits at some points.

    With ``exact``, a further window is solved wherever a curve is asked for. Otherwise the points
    are joined by straight lines.
    """

    def __init__(
        self,
        sweep: Sweep,
        bandwidth: float,
        points: Array,
        exact: bool,
        swept: Swept,
        stats: SolveStats,
    ) -> None:
        self.sweep = sweep.frozen()
        self.bandwidth = bandwidth
        self.points = points
        self.exact = exact
        self.swept = swept
        self.stats = stats
        self.data = sweep.windows.data
        self.loss = sweep.loss
        self.q = sweep.loss.q
        self.solver = stats.label
        self.bandwidths = swept.widths
        self._layout = WindowLayout.of(self.data, self.q, sweep.windows.degree)
        self.fingerprint = self._fingerprint_of(sweep.user) if sweep.user else None
        places = self._layout.places
        self.intercepts = swept.coef[:, places["intercepts"]]
        self.alpha = swept.coef[:, places["alpha"]]
        self.baseline_slope = swept.coef[:, places["baseline_slope"]]
        self.slope = swept.coef[:, places["slope"]]
        self.beta = swept.coef[:, places["beta"]]

    def baseline(self, u: IndexValues) -> Array:
        """The mean of the intercepts at each index value, as (m,)."""
        return self.coefficients_at(self.data.read_index(u))[:, : self.q].mean(axis=1)

    def varying_coef(self, u: IndexValues) -> Array:
        """``α(u)``, as (m, number of varying columns)."""
        return self.coefficients_at(self.data.read_index(u))[:, self.q :]

    # The rest serves the package itself, and is not part of the API.

    def coefficients_at(self, u: Array) -> Array:
        """The intercepts and then ``α``, as (m, q + d), at index values within the range."""
        size = self.q + len(self.data.x_names)
        out = interpolate(self.points, self.swept.coef[:, :size], u).copy()
        if self.exact and (new := self.points[np.searchsorted(self.points, u)] != u).any():
            points, back = np.unique(u[new], return_inverse=True)
            out[new] = self._between(points)[back]
        return out

    def _between(self, points: Array) -> Array:
        """Find the curves at index values that no row has.

        Each gets a window of its own if that is well filled. Otherwise the fits on either side are
        joined by a straight line.
        """
        self._need_same_constraints()
        windows = self.sweep.windows
        size = self.q + len(self.data.x_names)
        widths = windows.widths(points, self.bandwidth)
        if not windows.guarded:
            return self.sweep.solve(points, widths, SolveStats()).coef[:, :size]
        out = interpolate(self.points, self.swept.coef[:, :size], points).copy()
        if len(own := np.flatnonzero(~windows.is_coarse(points, widths))):
            swept = self.sweep.solve(points[own], widths[own], SolveStats())
            filled = (swept.distances <= _FARTHEST) & ~swept.unsupported.any(axis=1)
            out[own[filled]] = swept.coef[filled, :size]
        return out

    def _fingerprint_of(self, user: UserTerms) -> Array:
        points = thin(self.points, _MOST_FINGERPRINTS if "u" in user.names else 1)
        return np.concatenate([user.fingerprint(replace(self._layout, point=p)) for p in points])

    def _need_same_constraints(self) -> None:
        """Refuse to solve a window under other constraints than the fit had."""
        if self.fingerprint is None:
            return
        then, now = self.fingerprint, self._fingerprint_of(self.sweep.user)
        if now.shape != then.shape or not np.allclose(now, then, 1e-6, 0, equal_nan=True):
            raise ParameterError(
                "The constraints or terms on the curves are no longer those of the fit. They read "
                "a value that cqrkit could not copy, and it has changed. Restore it, or fit again "
                "with that value in a plain variable."
            )

    def supported(self, u: Array) -> Array:
        """Mark where the rows say something of the baseline and of each ``α``, as (m, 1 + d)."""
        if self.swept.unsupported is None:
            return np.ones((len(u), 1 + len(self.data.x_names)), bool)
        return interpolate(self.points, self.swept.unsupported.astype(float), u) == 0

    def curve_parameters(self) -> float:
        """The trace of the least-squares smoother, without the linear columns."""
        data = self.data.with_linear(np.zeros(len(self.data.z_names), bool))
        points = thin(self.points, _TRACE_POINTS)
        widths = np.interp(points, self.points, self.bandwidths)
        windows = replace(self.sweep.windows, data=data)
        return window_map(windows, points, widths, data.z, None, None).trace

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """The refit's response ``y*`` as (n, q), and its design ``d`` as (n, p)."""
        intercepts, alpha, design = self.intercepts, self.alpha, data.z
        if profile:
            # These terms cancel the error that the local β leaves in the curves. They are
            # combined at the points, since interpolating each alone would spoil the cancelling.
            projection = self.swept.projection
            moved = np.einsum("gp,gpj->gj", self.beta, projection)
            intercepts = intercepts + moved[:, :1]
            alpha = alpha + moved[:, 1:]
            design = data.z.copy(order="F")
            for column, fitted in zip(design.T, projection.transpose(1, 0, 2), strict=True):
                at_rows = interpolate(self.points, fitted, data.u)
                column -= at_rows[:, 0] + np.einsum("ij,ij->i", at_rows[:, 1:], data.x)
        partial = data.y - np.einsum("ij,ij->i", interpolate(self.points, alpha, data.u), data.x)
        response = interpolate(self.points, -intercepts, data.u)
        response += partial[:, None]
        return response, design

    def refit_curves(self, beta: Array, profile: bool) -> Grid:
        """The curves that go with ``β`` in the refit stage, so that they give its fitted values."""
        coef = np.hstack([self.intercepts, self.alpha])
        if profile:
            moved = np.einsum("gp,gpj->gj", self.beta - beta, self.swept.projection)
            coef[:, : self.q] += moved[:, :1]
            coef[:, self.q :] += moved[:, 1:]
        return Grid(self.points, coef, self.solver)

    def warning(self) -> WindowWarning | None:
        """One warning about the windows that lacked a column or were widened, if any were."""
        sentences = " ".join(filter(None, [self._lack(), self._widening()]))
        return WindowWarning(sentences) if sentences else None

    def _lack(self) -> str | None:
        data = self.data
        unsupported = self.swept.unsupported[:, 1:]
        if not unsupported.any():
            return None
        names = listing(compress(data.x_names, unsupported.any(axis=0)))
        where = self.points[unsupported.any(axis=1)]
        return (
            f"{len(where)} of {len(self.points)} windows, with {data.u_name!r} from "
            f"{data.show_index(where[0])} to {data.show_index(where[-1])}, had too little "
            f"variation in {names}. Those curves are unsupported there, and are carried over from "
            "the nearest windows; do not interpret them there, or make those columns linear."
        )

    def _widening(self) -> str | None:
        widened = self.bandwidths > self.bandwidth
        if not widened.any():
            return None
        data = self.data
        where = self.points[widened]
        lacking = self.swept.lacking
        columns = np.unique(lacking[lacking >= 0] % (1 + len(data.x_names)))
        names = [(data.u_name, *data.x_names)[j] for j in columns]
        cause = f"too little variation in {listing(names)}" if names else "too few rows"
        return (
            f"{len(where)} of {len(widened)} windows, with {data.u_name!r} from "
            f"{data.show_index(where[0])} to {data.show_index(where[-1])}, had {cause} and were "
            f"widened from {self.bandwidth:.3g} to at most {self.bandwidths.max():.3g}. The curves "
            "are less certain there; a larger bandwidth or a transformed index avoids this."
        )
