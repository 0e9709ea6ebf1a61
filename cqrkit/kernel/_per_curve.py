"""A bandwidth for each curve."""

from dataclasses import replace

import numpy as np

from ..atoms.losses import Loss, SquaredError
from ..solvers._choice import SolverChoice
from ..support._runtime import parallel_map
from ..support._stats import Array
from ._backfit import one_curve, smooth
from ._bandwidth import ladder, settle
from ._local import LocalPolynomial
from ._plugin import Reference, fit_reference
from ._sample import Sample

_RATIO = 1.2  # between neighbouring candidates


def curve_bandwidths(
    sample: Sample, kept: Array, local: LocalPolynomial, loss: Loss, n_jobs: int | None
) -> Array:
    """Give the baseline's bandwidth, then each varying column's; infinite for a dropped curve.

    Each is the one at which the kernel fit comes closest to the reference spline. The spline is a
    posterior mean, so that choice has the least expected error given the data. It is much steadier
    than a held-out score.
    """
    names = sample.data.x_names
    sample = replace(sample, data=sample.data.with_varying(kept))
    reference = fit_reference(sample, loss)
    allowed = ladder(one_curve(sample.data, 1, sample.data.y), local, _RATIO)
    places = np.flatnonzero(np.r_[True, kept])
    out = np.full(1 + len(names), np.inf)
    found = parallel_map(
        lambda j: _closest(reference, j, local, allowed),
        range(len(places)),
        n_jobs=n_jobs,
        label="choosing the curves' bandwidths",
    )
    for place, chosen in zip(places, list(found), strict=True):
        label = f"For {repr(names[place - 1]) if place else 'the baseline'}, the search chose"
        flat = place == 0 and chosen == allowed[-1]  # a flat baseline needs no warning
        out[place] = (
            chosen if flat else settle(chosen, allowed, sample, local, f"{label} the bandwidth")
        )
    return out


def _closest(reference: Reference, j: int, local: LocalPolynomial, allowed: Array) -> float:
    """Narrow the window until the fit, well inside the common bandwidth, only gets worse."""
    data, columns = reference.data, reference.columns
    target = reference.curves(data.u)
    others = np.einsum("ij,ij->i", target, columns) - target[:, j] * columns[:, j]
    alone = one_curve(data, j, data.y - others)
    best = allowed[-1]
    least = np.inf
    for h in allowed[::-1]:
        points, values, _ = smooth(
            alone, replace(local, bandwidth=float(h)), SquaredError(), SolverChoice()
        )
        gap = np.interp(data.u, points, values) - target[:, j]
        distance = np.average(gap**2, weights=data.weights)
        if distance < least - 1e-3 * reference.variance / data.n:
            best, least = h, distance
        elif h < local.bandwidth and distance > 1.5 * least:
            break
    return float(best)
