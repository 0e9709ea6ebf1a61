"""Choose the common bandwidth, by five-fold cross-validation or by the plug-in rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from ..atoms._traits import Levels, is_check_loss, pulled_in
from ..atoms.kernels import Kernel
from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..data import Data
from ..errors import CqrkitWarning
from ..problems._blocks import BlockMatrix
from ..solvers._choice import SolverChoice
from ..support._arguments import generator
from ..support._folds import held_out_rows
from ..support._runtime import progress, warn
from ..support._stats import Array, location_scale, mean_sd, neighbours_agree, quantile
from ..support._types import Seed
from ._local import LocalPolynomial

_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Sample:
    """Rows to tune on, with gross outliers pulled in, and what a first fit says of them.

    Attributes
    ----------
    data : Data
        With effects, the response is ``y − z'β`` and there are no linear columns.
    levels : ndarray of shape (n, q)
        The first fit to that response.
    scale : float
        A robust, positive scale of its residuals.
    folds : ndarray of shape (n,)
    least_scale : float
        The size of a rounding error in the whole data's response.
    share : float
        The sample's share of the whole data.
    """

    data: Data
    levels: Array
    scale: float
    folds: Array
    least_scale: float
    share: float

    def held_out_residuals(self, levels: Callable[[Array], Array], n_jobs: int | None) -> Array:
        """Each row's residuals as (n, q), from a fit without its fold; NaN where none can be.

        ``levels`` takes the mask of a fold, and gives the fit at its rows.
        """
        fit = held_out_rows(levels, self.folds, n_jobs=n_jobs, label="folds")
        return self.data.y[:, None] - fit


def draw_sample(
    whole: Data, beta: Array, levels_on: Callable[[Data], Array], loss: Loss, random_state: Seed
) -> Sample:
    """Take the rows of a first fit, or 20,000 of them at random."""
    rng = generator(random_state)
    data, share = _draw(whole, rng)
    levels = levels_on(data)
    if data.has_effects:
        levels = levels - (data.z @ beta)[:, None]
        data = data.without_linear(beta)
    fit = levels.mean(axis=1)
    scale = max(location_scale(data.y - fit, data.weights)[1], whole.rounding)
    if (response := pulled_in(loss, data.y, fit, scale)) is not data.y:
        data = data.changed(y=response)
    if data.clusters is None and not data.further_names:
        # Tied rows may be held in the order of y. Dealt out so, every fold would mirror the others.
        folds = np.empty(len(fit), np.int64)
        folds[np.lexsort([rng.random(len(fit)), data.u])] = data.draw_folds(rng)
    else:
        folds = data.draw_folds(rng)
    return Sample(data, levels, scale, folds, whole.rounding, share)


def _draw(data: Data, rng: np.random.Generator) -> tuple[Data, float]:
    """Draw some rows, and find their share of all.

    Duplicate rows go in the same fold, or the held-out loss would be too low. So a row of weight 2
    stays one row. Only rows that repeat by chance are taken apart.
    """
    apart = _repeats_by_chance(data)
    ends = np.cumsum(data.weights if apart else np.ones(len(data.y)))
    total = int(ends[-1])
    if total <= _MOST_ROWS and not apart:
        return data, 1.0
    drawn = np.sort(rng.choice(total, min(total, _MOST_ROWS), replace=False))
    drawn[[0, -1]] = 0, total - 1  # keeps the index's range
    sample = data.subset(np.searchsorted(ends, drawn, side="right"))
    return sample.changed(weights=np.ones(len(drawn))) if apart else sample, len(drawn) / total


def _repeats_by_chance(data: Data) -> bool:
    """Whether the weights count rows, in a table whose response and predictors have few values."""
    weights = data.weights
    half = len(data.y) / 2
    if (weights == 1).all() or (weights % 1).any() or data.n > 1e15:
        return False
    if len(data.distinct) > half or len(np.unique(data.y)) > half:
        return False
    return len(np.unique(np.c_[data.u, data.x, data.z], axis=0)) <= half


# The plug-in bandwidth, and the penalised spline fit that stands in for the true curves in it.
#
# Any loss is first turned into least squares. With ``ψ`` its derivative, the pseudo-response ``fit
# + ψ(residual) / E ψ'`` has the curves as its mean, and its variance is the loss's own variance
# factor: ``R2`` for a composite quantile loss and ``σ²`` for squared error.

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


# The common bandwidth, by five-fold cross-validation or by the plug-in rule.

_RUNG = 2 ** (1 / 8)  # the ratio of neighbouring candidates
_STRIDE = 4  # candidates in one step of the search: about a factor of 1.4


@dataclass(frozen=True)
class BandwidthSearch:
    """The candidates of a cross-validation.

    Attributes
    ----------
    bandwidths : ndarray
        In rising order. Those tried on a subsample are rescaled to the whole data.
    scores : ndarray
        The mean held-out loss of each.
    best : int
        The position of the chosen one.
    """

    bandwidths: Array
    scores: Array
    best: int


def plug_in_bandwidth(sample: Sample, local: LocalPolynomial, loss: Loss) -> float:
    """Give the plug-in rule's bandwidth, within the range that the data allow."""
    allowed = ladder(sample.data, local, _RUNG)
    chosen = float(np.clip(plug_in(sample, local, loss), allowed[0], allowed[-1]))
    return settle(chosen, allowed, sample, local, "The plug-in rule chose the bandwidth")


def for_comparing_losses(sample: Sample, local: LocalPolynomial, loss: Loss) -> LocalPolynomial:
    """A quick fit whose bandwidth suits the sample's rows: the given one, or the plug-in rule's."""
    if local.bandwidth is not None:
        bandwidth = local.bandwidth / shrinkage(sample, local)
    else:
        allowed = ladder(sample.data, local, 1.1)
        bandwidth = float(np.clip(plug_in(sample, local, loss), allowed[0], allowed[-1]))
    return replace(local, bandwidth=bandwidth).coarse(sample.data)


def cross_validate(
    sample: Sample,
    local: LocalPolynomial,
    loss: Loss,
    choice: SolverChoice,
) -> BandwidthSearch:
    """Score bandwidths for the curves by the model's own loss, with ``β`` held at a first fit.

    The search starts at the plug-in bandwidth, and walks until the best has a worse one on either
    side. That costs a few fits, and passes over the chance dips of a noisy score far away.
    """
    rest = sample.data
    allowed = ladder(rest, local, _RUNG)
    floor = loss.q * loss.size_at(sample.least_scale)
    scores: dict[int, float] = {}

    def add(rung: int) -> None:
        if (rung := min(max(rung, 0), len(allowed) - 1)) in scores:
            return
        trial = replace(local, bandwidth=float(allowed[rung])).coarse(rest)
        levels = partial(trial.held_out_levels, rest, loss=loss, choice=choice.on_one_worker())
        residuals = sample.held_out_residuals(levels, choice.n_jobs)
        total = float((rest.weights @ loss.value_at(np.nan_to_num(residuals))).sum())
        scores[rung] = max(total / rest.n, floor)
        advance(1)

    def best() -> int:
        least = min(scores.values())
        return max(rung for rung, score in scores.items() if score <= least * (1 + 1e-9))

    start, usual = (
        int(np.abs(np.log(allowed / min(h, allowed[-1]))).argmin())
        for h in (plug_in(sample, local, loss), local.starting_bandwidth(rest))
    )
    with progress(8, "choosing the bandwidth") as advance:
        add(start)
        for rung in range(start - 2 * _STRIDE, usual - 1, -2 * _STRIDE):
            add(rung)  # in case the rule has overlooked a wiggle
        if rest.clusters is not None:  # the rule takes a cluster's shared error for a wiggle
            for rung in range(start + 2 * _STRIDE, len(allowed), 2 * _STRIDE):
                add(rung)
        centre = -1
        while centre != best():
            centre = best()
            add(centre - _STRIDE)
            add(centre + _STRIDE)
        left, right = (scores.get(centre + k, 0) - scores[centre] for k in (-_STRIDE, _STRIDE))
        if min(left, right) > 0:  # try the lowest point of the parabola through the three scores
            add(centre + round(_STRIDE * (left - right) / (left + right) / 2))
    rungs = sorted(scores)
    label = "Cross-validation chose the bandwidth"
    chosen = settle(allowed[best()], allowed, sample, local, label)
    bandwidths = allowed[rungs] * (chosen / allowed[best()])
    return BandwidthSearch(bandwidths, np.array([scores[k] for k in rungs]), rungs.index(best()))


def ladder(data: Data, local: LocalPolynomial, ratio: float) -> Array:
    """Give rising bandwidths, from where most windows would be widened to where all are global."""
    windows = local.windows(data)
    count = np.log(windows.widest / windows.narrowest()) / np.log(ratio)
    return windows.widest / ratio ** np.arange(max(int(count + 1e-6), 1), -1, -1)


def shrinkage(sample: Sample, local: LocalPolynomial) -> float:
    """Give the best bandwidth for the whole data over the best for the sample's rows."""
    return float(sample.share ** (1 / (2 * local.degree + 3)))


def settle(
    chosen: float, allowed: Array, sample: Sample, local: LocalPolynomial, label: str
) -> float:
    """Carry a sample's bandwidth over to the whole data, and warn if it is at an end of its range.

    A window is never narrowed below the gaps of a tied index, which more rows do not close.
    """
    data = sample.data
    least = allowed[0] * (1 if len(data.distinct) < len(data.u) / 10 else shrinkage(sample, local))
    if chosen >= allowed[-1]:
        meaning = (
            f"the widest it tried: a polynomial in {data.u_name!r} fits about as well, so a linear "
            "model with interactions may do"
        )
    elif (chosen := chosen * shrinkage(sample, local)) <= least:
        meaning = "the narrowest the data allow: the truth may be rougher than the fit shows"
        chosen = least
    else:
        return float(chosen)
    warn(CqrkitWarning(f"{label} {chosen:.3g}, {meaning}."))
    return float(chosen)
