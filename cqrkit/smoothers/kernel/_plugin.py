"""The bandwidth that minimises the asymptotic error, with its unknowns estimated."""

from math import factorial

import numpy as np

from ...atoms.kernels import Kernel
from ...atoms.losses import Loss
from ...support._stats import quantile
from .._sample import Sample
from ._local import LocalPolynomial
from ._reference import fit_reference


def plug_in(sample: Sample, local: LocalPolynomial, loss: Loss) -> float:
    """Give the rule's bandwidth for the sample's rows. It is infinite for curves with no bend.

    The rule is written out in this package's docstring.

    A fit of ``P`` coefficients to ``m`` rows has a variance in ``1 / (m − P)`` and not ``1 / m``.
    So the right side is multiplied by ``(1 + P / m)²``, with the rows of a window at the edge.
    """
    reference = fit_reference(sample, loss)
    order = 2 * local.degree
    data = reference.data
    count = reference.columns.shape[1]
    span = data.span
    bends = np.einsum("ij,ij->i", reference.curves(data.u, order) * span**order, reference.columns)
    low, high = quantile(data.u, [0.05, 0.95], data.weights)  # a spline's ends are unreliable
    inner = (low <= data.u) & (data.u <= high)
    theta = np.average(bends[inner] ** 2, weights=data.weights[inner])
    if theta == 0:
        return np.inf
    nu, mu = kernel_constants(local.kernel, local.degree)
    bias = (mu / factorial(order)) ** 2 * theta
    power = 1 / (2 * order + 1)
    share = (reference.variance * nu * count / (2 * order * bias * data.n)) ** power
    rows = data.n * share / nu / 2
    return float(span * share * (1 + count * (local.degree + 1) / rows) ** (2 * power))


def kernel_constants(kernel: Kernel, degree: int) -> tuple[float, float]:
    """Give ``∫K²`` and ``∫t^(2 degree) K`` for the equivalent kernel of a local polynomial."""
    t, step = np.linspace(-1, 1, 2001, retstep=True)
    reach = min(kernel.outer_radius, 50)
    t, step = t * reach, step * reach
    powers = np.vander(t, degree + 1, increasing=True)
    weighted = powers.T * kernel.weight(t)
    equivalent = np.linalg.solve(weighted @ powers, weighted)[0]
    return float(equivalent @ equivalent / step), float(equivalent @ t ** (2 * degree))
