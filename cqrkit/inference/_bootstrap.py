"""The weighted bootstrap: the model refitted under random row weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data import Data
from ..errors import CqrkitWarning
from ..model._fit import Fit
from ..solvers._chooser import has_native_solver
from ..stages._refusals import refuse
from ..support._arguments import MAX_SAMPLES, generator, number, whole_number, workers
from ..support._folds import cluster_codes
from ..support._runtime import parallel_map, warn
from ..support._stats import Array
from ..support._types import IndexValues
from ._checks import FEW_CLUSTERS, has_noisy_stretch
from ._curve_bands import assemble, carried_to, need_index, read_options
from ._plain_model import clusters_of
from ._results import Bands

_LEAST_WEIGHT = 1e-6  # of a row's own; a draw of 0 would empty a window


class Bootstrap:
    """The refits of a weighted bootstrap, from ``model.bootstrap()``.

    Attributes
    ----------
    betas : ndarray of shape (samples, p)
        The linear coefficients of each refit.
    n_clusters : int
        The number of clusters that were weighted as wholes, or 0.
    """

    n_clusters = 0

    def __init__(
        self, fitted: Fit, points: Array, betas: Array, curves: Array, n_clusters: int
    ) -> None:
        self.betas = betas
        self.n_clusters = n_clusters
        self._fitted = fitted
        self._points = points
        self._curves = curves

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.betas)} samples, standard errors {self.standard_errors()})"

    def standard_errors(self) -> Array:
        """The standard deviation of each linear coefficient over the refits, as (p,)."""
        return self.betas.std(axis=0, ddof=1)

    def conf_int(self, level: float = 0.95) -> Array:
        """Percentile intervals as (p, 2). They keep within any bounds on the coefficients."""
        return np.stack(_percentiles(self.betas, number("level", level, below=1)), axis=1)

    def p_values(self) -> Array:
        """The least ``1 − level`` at which each percentile interval leaves out 0, as (p,)."""
        beyond = np.minimum((self.betas <= 0).sum(axis=0), (self.betas >= 0).sum(axis=0))
        return np.minimum(2 * (beyond + 1) / (len(self.betas) + 1), 1.0)

    def belongs_to(self, fitted: Fit) -> bool:
        """Whether it was drawn from this fit. It serves the package, and is not part of the API."""
        own = self._fitted
        return np.array_equal(own.beta, fitted.beta) and np.array_equal(own.data.y, fitted.data.y)

    def bands(
        self, u: IndexValues | None = None, level: float = 0.95, simultaneous: bool = False
    ) -> Bands:
        """Bands for the curves, with the arguments of the model's own ``bands``.

        Pointwise bands are percentiles of the refitted curves. Simultaneous ones are their mean
        plus and minus the multiple of their standard deviation that holds ``level`` of them whole.
        """
        need_index(self._fitted, "bands")
        level, simultaneous = read_options(level, simultaneous)
        limits = _percentiles(self._curves, level)
        if simultaneous:
            mean = self._curves.mean(axis=0)
            sd = self._curves.std(axis=0, ddof=1)
            largest = (np.abs(self._curves - mean) / np.where(sd > 0, sd, 1)).max(axis=1)
            half = sd * np.quantile(largest, level, axis=0, method="weibull")
            limits = np.minimum(mean - half, limits[0]), np.maximum(mean + half, limits[1])
        limits_at = partial(carried_to, self._fitted, self._points, limits)
        return assemble(self._fitted, u, limits_at, level, simultaneous)


def _percentiles(draws: Array, level: float) -> tuple[Array, Array]:
    """The ends of an interval that holds a further draw with chance ``level``."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return low, high


@dataclass(frozen=True)
class _Draw:
    """One refit, as a function of its number. It holds only what a worker needs."""

    data: Data
    refit: Callable[[Array], Any]
    varying: Array  # which curves the model kept, the baseline included
    clusters: Array | None  # in place of the data's own: a code for each given row that has weight
    seed: int

    def weights(self, rng: np.random.Generator) -> Array:
        """Draw ``Gamma(w)``, the sum of ``w`` exponentials; or one exponential a cluster."""
        data = self.data
        if self.clusters is not None:
            used = data.held_at >= 0
            shared = rng.standard_exponential(self.clusters.max() + 1)[self.clusters]
            drawn = np.zeros(len(data.y))
            np.add.at(drawn, data.held_at[used], data.given_weights[used] * shared)
        elif data.clusters is not None:
            drawn = data.counts * rng.standard_exponential(data.n_clusters)[data.clusters]
        else:
            drawn = rng.standard_gamma(data.counts)
        drawn *= data.precision
        drawn = np.maximum(drawn, _LEAST_WEIGHT * data.weights)
        return drawn * (data.n / drawn.sum())

    def __call__(self, sample: int) -> tuple[Array, Array, Array]:
        """Find ``β``, some index values, and the curves there."""
        seed = np.random.SeedSequence(self.seed, spawn_key=(sample,))
        fit = self.refit(self.weights(np.random.default_rng(seed)))
        if not self.data.has_index:
            return fit.beta, np.empty(0), np.empty(0)
        return fit.beta, fit.points, fit.index_curves(fit.points)[:, self.varying]


def run(fitted: Fit, samples: Any, clusters: Any, n_jobs: Any, random_state: Any) -> Bootstrap:
    """Refit with the model's bandwidth, loss and λ."""
    refuse({"separate": len(fitted.parts) > 1, "bootstrap": True})
    samples = whole_number("samples", samples, 2, MAX_SAMPLES)
    n_jobs = workers(n_jobs)
    seed = int(generator(random_state).integers(2**63))
    data, codes = fitted.data, None
    if clusters is None:
        data = data.changed(clusters=clusters_of(fitted), units=data.units)
        count = data.n_clusters
    else:
        used = data.held_at >= 0
        codes = cluster_codes(clusters, used, fitted.origin.rows)[used]
        codes = data.renumbered(codes, data.given_rows)
        count = int(codes.max()) + 1
    if 0 < count < FEW_CLUSTERS:
        warn(
            CqrkitWarning(
                f"With only {count} clusters the bootstrap's intervals are too narrow; it needs "
                f"{FEW_CLUSTERS} or more."
            )
        )
    refit = fitted.refit(data.has_index and has_noisy_stretch(fitted))
    draw = _Draw(data, refit, fitted.live_curves, codes, seed)
    # Only the built-in solvers release the GIL, and on few rows Python's own time dominates.
    built_in = has_native_solver(fitted.settings.loss)
    prefer = "threads" if built_in and len(data.y) > 2000 else "processes"
    draws = parallel_map(draw, range(samples), n_jobs=n_jobs, label="bootstrap", prefer=prefer)
    betas, points, curves = zip(*draws, strict=True)
    return Bootstrap(fitted, points[0], np.array(betas), np.array(curves), count)
