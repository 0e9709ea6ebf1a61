"""Curves that are read from the local fits at their points."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from ..data import Data
from ..errors import ParameterError, WindowWarning
from ..problems._user_terms import UserTerms
from ..smoothers._curves import GridCurves, Pilot, interpolate
from ..solvers._stats import SolveStats
from ..support._arguments import listing
from ..support._stats import Array, thin
from ._design import WindowLayout
from ._influence import window_map
from ._sweep import Sweep, Swept

_FARTHEST = 3.0  # of a well-filled window's centre from its rows, in their standard deviations
_TRACE_POINTS = 50  # windows from which the degrees of freedom are counted
_MOST_FINGERPRINTS = 50  # index values at which a constraint that takes u is checked for a change


class WindowCurves(Pilot):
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

    def coefficients_at(self, u: Array) -> Array:
        size = self.q + len(self.data.x_names)
        out = interpolate(self.points, self.swept.coef[:, :size], u).copy()
        if self.exact and (new := self.points[np.searchsorted(self.points, u)] != u).any():
            points, back = np.unique(u[new], return_inverse=True)
            out[new] = self._between(points)[back]
        return out

    def _between(self, points: Array) -> Array:
        """Give the curves at index values that no row has.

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
        if self.swept.unsupported is None:
            return np.ones((len(u), 1 + len(self.data.x_names)), bool)
        return interpolate(self.points, self.swept.unsupported.astype(float), u) == 0

    @property
    def curve_parameters(self) -> float:
        """The trace of the least-squares smoother, without the linear columns."""
        data = self.data.with_linear(np.zeros(len(self.data.z_names), bool))
        points = thin(self.points, _TRACE_POINTS)
        widths = np.interp(points, self.points, self.bandwidths)
        windows = replace(self.sweep.windows, data=data)
        return window_map(windows, points, widths, data.z, None, None).trace

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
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

    def doubt(self) -> WindowWarning | None:
        """Give one warning about the windows that lacked a column or were widened, if any were."""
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


class RefitCurves(GridCurves):
    """The curves that go with ``β`` in the refit stage, so that they give its fitted values."""

    def __init__(self, pilot: WindowCurves, beta: Array, profile: bool) -> None:
        coef = np.hstack([pilot.intercepts, pilot.alpha])
        if profile:
            moved = np.einsum("gp,gpj->gj", pilot.beta - beta, pilot.swept.projection)
            coef[:, : pilot.q] += moved[:, :1]
            coef[:, pilot.q :] += moved[:, 1:]
        super().__init__(pilot.data.without_linear(beta), pilot.points, coef, pilot.solver)
        self._pilot = pilot

    def supported(self, u: Array) -> Array:
        return self._pilot.supported(u)
