"""A check-loss problem as the few arrays that a solver's author needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..support._stats import Array


@dataclass(frozen=True, eq=False)
class PlainRegression:
    """What a `structured` solver gets. It is to minimise, over the intercepts ``a`` and ``β``,

    ``Σ_i Σ_k weights_i level_weights_k ρ_τk(response_ik − a_k − design_i'β) + Σ_j l1_j |β_j|``.

    The arrays are read-only, and scaled to about unit size.

    Attributes
    ----------
    design : ndarray of shape (n, p)
    response : ndarray of shape (n, q)
    weights : ndarray of shape (n,)
    taus, level_weights : ndarray of shape (q,)
    l1 : ndarray of shape (p,)
        Finite, and 0 for a coefficient without a penalty.
    has_intercepts : bool
        If it is False, ``a`` is held at 0. That is so after a pilot, whose curves hold them.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> one = np.ones(1)
    >>> median = ck.PlainRegression(np.eye(1), 3 * np.eye(1), one, one / 2, one, one, False)
    >>> median.objective(None, [1.0])
    2.0
    """

    design: Array
    response: Array
    weights: Array
    taus: Array
    level_weights: Array
    l1: Array
    has_intercepts: bool

    def objective(self, intercepts: ArrayLike | None, beta: ArrayLike) -> float:
        """Give the objective's value."""
        residuals = self.response - (self.design @ np.asarray(beta))[:, None]
        if self.has_intercepts:
            residuals -= np.asarray(intercepts)
        losses = residuals * (self.taus - (residuals < 0))
        return float(self.weights @ losses @ self.level_weights + self.l1 @ np.abs(beta))
