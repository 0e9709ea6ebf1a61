"""What every smoother offers. Tuning and inference know a smoother only through this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..effects._design import Design
from ..effects._list import Effects
from ..problems._blocks import BlockMatrix
from ..problems._groups import Reduced
from ..solvers._choice import SolverChoice
from ..support._algebra import with_ridge
from ..support._stats import Array
from ..support._types import Constraints
from ._curves import Curves
from ._sample import Sample


@dataclass(frozen=True)
class LinearMap:
    """What the variances need of ``S``, the map from ``y`` to ``α0(u) + x'α(u)`` at the rows.

    ``S`` is the smoother's least-squares fit. To first order, a fit with any other loss is this
    map applied to the errors' scores.
    """

    trace: float  # of S: the curves' degrees of freedom
    square_trace: float  # of S'S
    adjoint: Array  # S' applied to some columns
    leverage: Array  # (n,): S_ii / w_i, what one copy of a row adds to its own fit


@dataclass(frozen=True)
class Influence:
    """How the rows move the curves at one index value.

    With ``e1`` and ``e2`` as in `Factors`, and ``w`` the rows' weights, the curves err by
    ``linear @ (w e2)``. The baseline errs by a further ``mean @ (w (e1 − e2))``.

    With curvatures ``f``, the least-squares fit is ``linear @ (w f y)``, and ``mean @ (w f) = 1``.
    """

    rows: slice  # the others have no influence
    linear: Array  # (1 + d, m): the baseline, then each varying column
    mean: Array  # (m,)
    spare: float  # the effective rows less the parameters: degrees of freedom for Student's t


@dataclass(frozen=True)
class PenalisedFit:
    """The least-squares fit that a joint fit with any loss is to first order."""

    design: Design
    rows: Reduced  # from which any random effects have been eliminated
    penalty: Array  # S
    deviations: Array  # of those, with their multipliers standardised

    @property
    def matrix(self) -> BlockMatrix:
        """``D``."""
        return self.rows.matrix

    @property
    def gram(self) -> Array:
        """``D'WD``."""
        return self.rows.gram

    @cached_property
    def inverse(self) -> Array:
        """``(D'WD + S)⁻¹``."""
        return np.linalg.inv(with_ridge(self.gram + self.penalty))


class Smoother(ABC):
    """A way to fit curves, with its options. It is a frozen dataclass, and holds no rows."""

    is_joint: ClassVar[bool] = False
    """Whether one problem gives ``β`` and every curve. Its levels then share one baseline."""

    @property
    def period(self) -> float | None:
        """The length after which the curves repeat, if they do."""
        return None

    def effects_of(self, data: Data) -> Effects:
        """Give the effects that it fits to these data."""
        return Effects.of(data)

    # Fitting

    @abstractmethod
    def fit(
        self,
        data: Data,
        loss: Loss,
        choice: SolverChoice,
        constraints: Constraints = None,
        kept: Array | None = None,
    ) -> Curves:
        """Fit the curves. With linear columns in the data, the result is a `Pilot`.

        ``kept`` masks the varying columns to fit. The constraints see the others as 0.
        """

    @abstractmethod
    def coarse(self, data: Data, steps: int = 4) -> Self:
        """Give a quick version for trial fits, solved at ``steps`` points to a bandwidth.

        A smoothness that is still to be chosen gets a first guess.
        """

    def held_out_levels(self, data: Data, held: Array, loss: Loss, choice: SolverChoice) -> Array:
        """Fit without the rows of a mask, and give each level's fit at them, as (m, q).

        It is NaN if the other rows share one index value.
        """
        trained = data.subset(~held)
        if len(trained.y) == 0 or (data.has_index and len(trained.distinct) < 2):
            return np.full((np.count_nonzero(held), loss.q), np.nan)
        return self.fit(trained, loss, choice).levels_on(data.subset(held))

    # Tuning. The smoothness itself is chosen in the smoother's own `Chain`.

    @abstractmethod
    def roughly_tuned(self, sample: Sample, loss: Loss) -> Self:
        """Give a quick version that suits the sample's rows, on which to compare losses."""

    def for_retuning(self) -> Self:
        """Give what to tune from, when the same rows get other weights."""
        return self

    # Inference

    @abstractmethod
    def linear_map(
        self,
        data: Data,
        columns: Array,
        pilot: Curves | None = None,
        *,
        curvature: Array | None = None,
        linear_at: Array | None = None,
    ) -> LinearMap:
        """Give the traces and the diagonal of ``S``, and ``S'`` applied to some (n, k) columns.

        If the data have linear columns, ``S`` is that of the pilot, which is fitted beside them.
        The pilot is read at the (n, p) values ``linear_at`` of those columns, by default 0.

        ``curvature`` has mean about 1. It multiplies the rows' weights ``w``, in the fit and in
        the inner product for which ``S'`` is the adjoint.
        """

    @abstractmethod
    def for_bands(self, data: Data, *, noisy_stretch: bool = False) -> Self:
        """Give the smoother for the centre of the bands, whose bias is small next to its noise.

        ``noisy_stretch`` warns a smoother whose tuning took all of the index to be as noisy.
        """

    def influences(self, curves: Curves, *, curvature: Array | None = None) -> Iterator[Influence]:
        """Yield the influence at each of ``curves.points``, for curves fitted in windows."""
        raise NotImplementedError

    def holding(self, constant: Array) -> Self:
        """Give the smoother in which the varying curves of a mask can only be constants."""
        return self

    @abstractmethod
    def resolution(self, data: Data) -> float:
        """Give a length of the index over which a cubic follows each curve without bias."""

    def penalised_fit(self, data: Data, curvature: Array | None) -> PenalisedFit:
        """Give a joint smoother's least-squares fit, with the weights times ``curvature``."""
        raise NotImplementedError

    def free_fit(self, data: Data, loss: Loss, choice: SolverChoice) -> Any:
        """Give a joint fit without the effects' shapes, cvxpy penalties and constraints."""
        raise NotImplementedError

    # Reporting

    @abstractmethod
    def describe(self, data: Data) -> dict[str, Any]:
        """Give its entries in a summary's record."""
