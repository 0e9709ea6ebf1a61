"""Separate slopes: a whole model for each level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..additive._layout import level_shares
from ..selection._path import Path
from ..support._columns import Predictors
from ..support._records import to_plain
from ..support._stats import Array
from ._fit import Fit, Leverage, Names, Origin, State


@dataclass(frozen=True, kw_only=True)
class Stack(Fit):
    """One fit for each level. Its own estimates are their mean, with the loss's weights."""

    fits: tuple[Fit, ...]
    shared_path: Path | None = None  # of a curve penalty that chose for all the levels together

    @property
    def parts(self) -> Sequence[Fit]:
        return self.fits

    @cached_property
    def shares(self) -> Array:
        """Each level's share in the mean."""
        return level_shares(self.settings.loss)

    @property
    def _counted(self) -> list[Fit]:
        return [fit for fit, share in zip(self.fits, self.shares, strict=True) if share]

    @property
    def middle(self) -> Fit:
        """The fit at the middle level."""
        return self.fits[len(self.fits) // 2]

    def mean(self, value: Callable[[Fit], Any]) -> Any:
        """The mean of some value of the levels' fits."""
        pairs = zip(self._counted, self.shares[self.shares > 0], strict=True)
        return sum(share * value(fit) for fit, share in pairs)

    @cached_property
    def level_betas(self) -> Array:
        return np.array([fit.beta for fit in self.fits])

    @property
    def beta(self) -> Array:
        return self.shares @ self.level_betas

    def quantiles(self, rows: Predictors) -> Array:
        return np.hstack([fit.quantiles(rows) for fit in self.fits])

    def centre(self, rows: Predictors) -> Array:
        return self.quantiles(rows) @ self.shares

    def value(self, name: str, values: Sequence[Array], derivative: int = 0) -> Array:
        return self.mean(lambda fit: fit.value(name, values, derivative))

    def index_curves(self, u: Array) -> Array:
        return self.mean(lambda fit: fit.index_curves(u))

    def intercepts(self, u: Array) -> Array:
        return np.hstack([fit.intercepts(u) for fit in self.fits])

    def supported(self, u: Array) -> Array:
        return np.all([fit.supported(u) for fit in self._counted], axis=0)

    def shown_points(self, name: str, count: int) -> list[Array]:
        return self.fits[0].shown_points(name, count)

    @property
    def kept(self) -> Array:
        return np.any([fit.kept for fit in self.fits], axis=0)

    @property
    def shrunk_columns(self) -> Array:
        return np.any([fit.shrunk_columns for fit in self.fits], axis=0)

    @cached_property
    def structure(self) -> dict[str, str]:
        kinds = {name: {fit.structure.get(name) for fit in self._counted} for name in self.effects}
        flat = [name for name in kinds if None not in kinds[name]]
        return {name: "constant" if "constant" in kinds[name] else "zero" for name in flat}

    @property
    def curve_path(self) -> Path | None:
        return self.shared_path

    @property
    def solvers(self) -> dict[str, str]:
        stages = [fit.solvers for fit in self.fits]
        return {name: ", ".join(sorted({each[name] for each in stages})) for name in stages[0]}

    @property
    def resolution(self) -> float:
        return self.middle.resolution

    @property
    def edf(self) -> dict[str, float] | None:
        found = [fit.edf or {} for fit in self.fits]
        return {name: sum(each[name] for each in found) for name in found[0]} or None

    @property
    def group_sd(self) -> dict[str, float]:
        return {n: float(self.mean(lambda fit, n=n: fit.group_sd[n])) for n in self.effects.random}  # type: ignore[misc]

    @property
    def group_correlation(self) -> Array:
        return self.mean(lambda fit: fit.group_correlation)

    def new_group_halfwidth(self, rows: Predictors, taus: Array, excluded: Names) -> Array:
        return self.mean(lambda fit: fit.new_group_halfwidth(rows, taus, excluded))

    def variances(self, rows: Predictors, excluded: Names) -> Array:
        return self.middle.variances(rows, excluded)

    @property
    def score_variance(self) -> float:
        return self.middle.score_variance

    @property
    def residual_scale(self) -> float:
        return self.middle.residual_scale

    @property
    def leverage(self) -> Leverage:
        return self.middle.leverage

    @property
    def profile(self) -> Any:
        return self.middle.profile

    def at_level(self, place: int) -> Fit:
        return self.fits[place]

    def with_origin(self, origin: Origin) -> Self:
        return replace(self, origin=origin, fits=tuple(f.with_origin(origin) for f in self.fits))

    def state(self) -> State:
        return {"shared_path": to_plain(self.shared_path)}  # its parts are stored one by one
