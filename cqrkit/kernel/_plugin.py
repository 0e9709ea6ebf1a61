"""The plug-in bandwidth, and the penalised spline fit that stands in for the true curves in it.

Any loss is first turned into least squares. With ``ψ`` its derivative, the pseudo-response
``fit + ψ(residual) / E ψ'`` has the curves as its mean, and its variance is the loss's own
variance factor: ``R2`` for a composite quantile loss and ``σ²`` for squared error.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from ..atoms._scores import Levels
from ..atoms._traits import is_check_loss
from ..atoms.kernels import Kernel
from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..data import Data
from ..problems._blocks import BlockMatrix
from ..support._stats import Array, location_scale, mean_sd, neighbours_agree, quantile
from ._local import LocalPolynomial
from ._sample import Sample

_SPLINE_DEGREE = 5  # so that a fourth derivative exists
_ORDER = 3  # of the penalised differences
_FEWEST_PIECES, _MOST_PIECES = 8, 600  # of one spline, and of all together
_ROUNDS = 3  # of pseudo-responses
_MOST_UPDATES = 20  # of the smoothing parameters, in each round
_SETTLED = 0.1  # degrees of freedom


@dataclass(frozen=True)
class Reference:
    """The fit, in standard units.

    Attributes
    ----------
    data : Data
        The pseudo-responses and the standardised varying columns. The weights sum to the
        effective sample size.
    curves : BSpline
        Gives the baseline and then each varying coefficient.
    variance : float
        That of the pseudo-responses about the fit.
    """

    data: Data
    curves: BSpline
    variance: float

    @property
    def columns(self) -> Array:
        """What each curve multiplies: ``(1, x)``."""
        return np.c_[np.ones(len(self.data.y)), self.data.x]


def fit_reference(sample: Sample, loss: Loss) -> Reference:
    """Fit a P-spline to each curve, starting from the sample's first fit."""
    near = _bulk(sample.data)
    unit = sample.scale
    data = sample.data.subset(near)
    levels = sample.levels[near]
    weights = data.weights * (data.n / (data.weights @ data.weights))
    first = levels.mean(axis=1)
    offsets = np.median(levels - first[:, None], axis=0)
    centre = np.median(first)
    mean, sd = mean_sd(data.x, weights)
    x = (data.x - mean) / np.where(np.ptp(data.x, axis=0) > 0, sd, np.inf)
    most = max(_FEWEST_PIECES, _MOST_PIECES // (1 + x.shape[1]))
    pieces = int(np.clip(Spline.usual_pieces(len(x)), _FEWEST_PIECES, most))
    while True:
        smoother = _PSplines(data.u, x, weights, pieces)
        fit = first
        for _ in range(_ROUNDS):
            pseudo = (
                fit - centre + _pseudo_residuals(data.y - fit, weights, loss, offsets, unit)
            ) / unit
            curves, smooth, variance = smoother.fit(pseudo)
            fit = centre + unit * smooth
        reference = Reference(data.changed(y=pseudo, x=x, weights=weights), curves, variance)
        if pieces >= min(most, len(data.distinct) / 3) or not _overlooks(reference, smooth):
            return reference
        pieces = min(3 * pieces, most)


def _overlooks(reference: Reference, fit: Array) -> bool:
    """Whether the residuals show a wiggle that is finer than the knots."""
    data = reference.data
    residuals = data.y - fit
    if np.average(residuals**2, weights=data.weights) < reference.variance / 4:  # an exact fit
        return False
    scores = reference.columns * (data.weights * residuals)[:, None]
    return neighbours_agree(data.u, scores, standard_errors=3)


def _bulk(data: Data) -> Array:
    """Mark the rows that do not lie far out in a long tail of the index."""
    low, high = quantile(data.u, [0.05, 0.95], data.weights)
    margin = data.bulk_span / 2
    near = (low - margin <= data.u) & (data.u <= high + margin)
    return near if np.ptp(data.u[near]) else np.ones(len(near), bool)


def _pseudo_residuals(
    residuals: Array, weights: Array, loss: Loss, offsets: Array, unit: float
) -> Array:
    """Give ``ψ(r) / E ψ'``, from differences of the loss over a step that smooths its corners."""
    step = max(location_scale(residuals, weights)[1], unit) * 1.5 * weights.sum() ** -0.2
    levels = Levels(loss, offsets).among(residuals, weights)
    shift = levels.offsets.mean() if is_check_loss(loss) else 0.0
    scores = levels.scores(residuals, step)
    slope = np.average(levels.curvatures(residuals, step), weights=weights)
    if not slope * step > 2e-9 * np.abs(scores).mean():  # no residual is near a bend of the loss
        return residuals
    return shift + scores / slope


class _PSplines:
    """P-splines whose smoothing parameters maximise the restricted likelihood.

    They are found by the fixed-point update of Fellner and Schall.
    """

    def __init__(self, u: Array, x: Array, weights: Array, pieces: int) -> None:
        self.weights = weights
        count = 1 + x.shape[1]
        step = (u[-1] - u[0]) / pieces
        self.knots = u[0] + np.arange(-_SPLINE_DEGREE, pieces + _SPLINE_DEGREE + 1) * step
        basis = BSpline.design_matrix(u, self.knots, _SPLINE_DEGREE, extrapolate=True)
        columns = np.c_[np.ones(len(u)), x]
        self.matrix = BlockMatrix.of_products([basis] * count, columns)
        self.gram = self.matrix.gram(weights / weights.sum())
        self.differences = np.diff(np.eye(basis.shape[1]), _ORDER, axis=0)
        self.lams = np.full(count, 0.1 / weights.sum())
        self.freedom = np.zeros(count)

    def fit(self, y: Array) -> tuple[BSpline, Array, float]:
        """Give the curves, the fitted values and the residual variance."""
        n = self.weights.sum()
        rank, size = self.differences.shape
        count = len(self.lams)
        moment = self.matrix.transposed_times(self.weights * y / n)
        rough = self.differences.T @ self.differences
        each = np.arange(count)
        least = 1e-8 * max(self.weights @ y**2 / n, 1.0)  # an exact fit leaves rounding errors
        for _ in range(_MOST_UPDATES):
            penalised = (self.gram + 1e-10 * np.eye(len(moment))).reshape(count, size, count, size)
            penalised[each, :, each] += self.lams[:, None, None] * rough
            inverse = np.linalg.inv(penalised.reshape(self.gram.shape))
            coef = (inverse @ moment).reshape(count, size)
            fit = self.matrix @ coef.ravel()
            spare = max(n - np.vdot(inverse, self.gram), 1.0)
            variance = max(self.weights @ (y - fit) ** 2 / spare, least)
            blocks = inverse.reshape(penalised.shape)[each, :, each]
            last = self.freedom
            self.freedom = rank - self.lams * (blocks * rough).sum(axis=(1, 2))
            roughness = np.sum((coef @ self.differences.T) ** 2, axis=1)
            lams = variance / n * np.maximum(self.freedom, 1e-6) / np.maximum(roughness, 1e-30)
            self.lams = np.clip(lams, 1e-9, 1e3)
            if np.abs(self.freedom - last).max() < _SETTLED:
                break
        return BSpline(self.knots, coef.T, _SPLINE_DEGREE), fit, float(variance)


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
