"""Curves that are read from the local fits at their points."""

import numpy as np

from ...data import Data
from ...errors import WindowWarning
from ...solvers._stats import SolveStats
from ...support._arguments import listing
from ...support._stats import Array
from .._curves import Pilot, interpolate
from ._design import WindowLayout
from ._sweep import Sweep, Swept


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
        self.sweep = sweep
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
        places = WindowLayout.of(self.data, self.q, sweep.windows.degree).places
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
            widths = self.sweep.windows.widths(points, self.bandwidth)
            out[new] = self.sweep.solve(points, widths, SolveStats()).coef[back, :size]
        return out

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

    def widening(self) -> WindowWarning | None:
        """Give the warning about widened windows, if there are any."""
        widened = self.bandwidths > self.bandwidth
        if not widened.any():
            return None
        data, where, lacking = self.data, self.points[widened], self.swept.lacking
        columns = np.unique(lacking[lacking >= 0] % (1 + len(data.x_names)))
        names = [(data.u_name, *data.x_names)[j] for j in columns]
        cause = f"too little variation in {listing(names)}" if names else "too few rows"
        return WindowWarning(
            f"{len(where)} of {len(widened)} windows, with {data.u_name!r} from "
            f"{data.show_index(where[0])} to {data.show_index(where[-1])}, had {cause} and were "
            f"widened from {self.bandwidth:.3g} to at most {self.bandwidths.max():.3g}. The curves "
            "are less certain there; a larger bandwidth or a transformed index avoids this."
        )
