"""How much less clustered rows say of a curve than as many independent rows would."""

import numpy as np

from ...support._stats import Array
from ._design import with_ridge
from ._rows import Rows

_WAVES = 6  # along which a curve's error is measured
_CLEAR = 1.5  # a smaller design effect is within the noise of its estimate
_MOST_LEVERAGE = 0.7


def design_effect(terms: Array, counts: Array, clusters: Array, leverage: float = 0.0) -> float:
    """Give the variance of sums of (n, k) terms by clusters, over that for independent rows.

    A fit takes up a share of each cluster's sum, its ``leverage``, and that is allowed for.
    """
    together = sum((np.bincount(clusters, counts * column) ** 2).sum() for column in terms.T)
    apart = (counts @ terms**2).sum() * (1 - min(leverage, _MOST_LEVERAGE))
    return float(together / apart) if together > _CLEAR * apart else 1.0


def design_effects(rows: Rows, scores: Array, penalty: Array) -> list[float]:
    """Give the design effect on each curve's shape, leaving out its unpenalised level."""
    data, frame = rows.data, rows.frame
    assert data.clusters is not None
    inverse = np.linalg.inv(with_ridge(rows.gram + penalty))
    freedom = (inverse * rows.gram).sum(axis=1)
    count = len(np.unique(data.clusters))
    effects = []
    for curve, (basis, place) in enumerate(zip(frame.bases, frame.places, strict=True)):
        along = np.pi * (np.arange(basis.size) + 0.5) / basis.size
        waves = frame.to_splines(curve).T @ np.cos(np.outer(along, np.arange(1, _WAVES + 1)))
        terms = rows.design.times(inverse[:, place] @ waves)
        terms *= (scores * rows.weights / data.counts)[:, None]
        effects.append(
            design_effect(terms, data.counts, data.clusters, freedom[place].sum() / count)
        )
    return effects
