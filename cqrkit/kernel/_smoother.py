"""The local polynomial fit as a `Smoother`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..smoothers._curves import Curves
from ..smoothers._sample import Sample
from ..smoothers._smoother import Influence, LinearMap, Smoother
from ..solvers._choice import SolverChoice
from ..support._stats import Array, quantile
from ._backfit import backfit
from ._bandwidth import BandwidthSearch, cross_validate, ladder, plug_in_bandwidth, shrinkage
from ._influence import window_influences, window_map
from ._local import LocalPolynomial
from ._per_curve import curve_bandwidths
from ._plugin import plug_in
from ._window_curves import WindowCurves

_BAND_STEPS = 8  # grid points to a bandwidth
_MAP_STEPS = 3  # the same, for the linear map of a local linear fit
_UNDERSMOOTHING = 0.7  # of a bandwidth that was meant for local quadratics
# A noisy stretch of the index leads tuning to a wide bandwidth, whose bias the narrow band of a
# quiet stretch does not hold. The bands' bandwidth is then at most this many starting bandwidths.
_WIDEST_FOR_BANDS = 1.5


@dataclass(frozen=True)
class KernelSmoother(LocalPolynomial, Smoother):
    """A `LocalPolynomial`, the rule for its bandwidth, and the evidence for what the rule chose."""

    rule: str = "given"  # or "cv", "plugin" or "per-curve"
    search: BandwidthSearch | None = None
    curve_bandwidths: Array | None = None  # the baseline's, then each varying column's

    def tuned(self, sample: Callable[[], Sample], loss: Loss, choice: SolverChoice) -> Self:
        """Choose the common bandwidth. A sample takes a trial fit, so it is drawn on demand."""
        if self.rule == "given":
            return self
        if self.rule == "plugin":
            return replace(self, bandwidth=plug_in_bandwidth(sample(), self, loss))
        rows = sample()
        one_worker = choice.on_one_worker()

        def held_out_levels(bandwidth: float) -> Callable[[Array], Array]:
            trial = replace(self, bandwidth=bandwidth).coarse(rows.data)
            return lambda held: trial.held_out_levels(rows.data, held, loss, one_worker)

        search = cross_validate(rows, self, loss, held_out_levels, choice.n_jobs)
        return replace(self, bandwidth=float(search.bandwidths[search.best]), search=search)

    def roughly_tuned(self, sample: Sample, loss: Loss) -> Self:
        if self.rule == "given":
            bandwidth = self.bandwidth / shrinkage(sample, self)
        else:
            allowed = ladder(sample.data, self, 1.1)
            bandwidth = float(np.clip(plug_in(sample, self, loss), allowed[0], allowed[-1]))
        return replace(self, bandwidth=bandwidth).coarse(sample.data)

    def refined(
        self, curves: Curves, sample: Callable[[], Sample], loss: Loss, choice: SolverChoice
    ) -> tuple[Self, Curves]:
        """Give each curve a bandwidth of its own, if the rule asks for that, and the new curves."""
        if self.rule != "per-curve":
            return self, curves
        own = curve_bandwidths(sample(), curves.kept_columns, self, loss, choice.n_jobs)
        return replace(self, curve_bandwidths=own), backfit(curves, self, loss, choice, own)

    def for_retuning(self) -> Self:
        if self.rule == "given":
            return self
        return replace(self, bandwidth=None, search=None, curve_bandwidths=None)

    def linear_map(
        self,
        data: Data,
        columns: Array,
        pilot: Curves | None = None,
        *,
        curvature: Array | None = None,
        linear_at: Array | None = None,
    ) -> LinearMap:
        points = self.points(data, _MAP_STEPS * self.degree**2)
        if data.z_names and isinstance(pilot, WindowCurves):
            widths = np.interp(points, pilot.points, pilot.bandwidths)
        else:
            widths = self.windows(data).widths(points, self.bandwidth)
        return window_map(self.windows(data), points, widths, columns, curvature, linear_at)

    def for_bands(self, data: Data, *, noisy_stretch: bool = False) -> Self:
        """Give a local quadratic fit.

        At the same bandwidth this is a local linear fit less an estimate of its bias. A fit that
        is itself quadratic is undersmoothed instead.
        """
        bandwidth = self.bandwidth * (_UNDERSMOOTHING if self.degree == 2 else 1)
        if noisy_stretch and self.rule != "given":
            bandwidth = min(bandwidth, _WIDEST_FOR_BANDS * self.starting_bandwidth(data))
        degree = min(2, len(data.distinct) - 1)
        return replace(self, bandwidth=bandwidth, degree=degree).coarse(data, _BAND_STEPS)

    def influences(self, curves: Curves, *, curvature: Array | None = None) -> Iterator[Influence]:
        assert isinstance(curves, WindowCurves)
        windows = self.windows(curves.data)
        return window_influences(windows, curves.points, curves.bandwidths, curvature)

    def resolution(self, data: Data) -> float:
        # A wide bandwidth leaves bias in the curves, so it is not taken on trust.
        bandwidth = min(self.bandwidth / self.degree, self.starting_bandwidth(data))
        return float(bandwidth * self.kernel.core_radius)

    def describe(self, data: Data) -> dict[str, Any]:
        return {
            "window_size": self._window_size(data),
            "kernel": type(self.kernel).__name__,
            "degree": self.degree,
            "bandwidth": self.bandwidth,
            "bandwidth_rule": self.rule,
            "curve_bandwidths": self.curve_bandwidths,
        }

    def _window_size(self, data: Data) -> float:
        """Give the median, over the rows, of the weight within a bandwidth of them."""
        points = quantile(data.u, (np.arange(101) + 0.5) / 101, data.weights)
        widths = self.windows(data).widths(points, self.bandwidth)
        mass = np.r_[0, np.cumsum(data.weights)]
        first, last = data.u.searchsorted(points - widths), data.u.searchsorted(points + widths)
        return float(np.median(mass[last] - mass[first]))
