"""The spline fit, its smoothness, the spread and the robust covariance, from docs/method.md alone.

Matrices are dense and rows have weight 1. There are no clusters, shapes, further or periodic
curves, and the pieces never double. Nothing here imports cqrkit.
"""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv, norm, slogdet, solve
from scipy import linalg, stats
from scipy.interpolate import BSpline

LEVELS = np.arange(1, 10) / 10

# An effect's place among the coefficients, its matrix P, and its kinds as (weight, V).
Effect = namedtuple("Effect", ["block", "contrasts", "kinds"])


def quantile(values, level):
    """The minimiser of the check loss, or the middle of the range if there are several."""
    return np.quantile(values, level, method="averaged_inverted_cdf")


def mad(values):
    return 1.4826 * np.median(np.abs(values - np.median(values)))


def standardise(columns):
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def blocks_of(sizes):
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def leverages(design, penalty):
    return np.sum(design @ inv(design.T @ design + penalty) * design, axis=1)


class Basis:
    """Cubic B-splines that join at evenly spaced quantiles of a column's distinct values."""

    def __init__(self, column, pieces):
        even = np.linspace(0, 1, pieces + 1)
        joins = np.quantile(np.unique(column), even)
        knots = np.pad(joins, 3, mode="edge")
        greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        self.pieces = pieces
        self.size = pieces + 3
        self.at = BSpline(knots, np.eye(self.size), 3)
        self.own_scale = (greville - joins[0]) / (joins[-1] - joins[0])
        self.rank_scale = np.interp(greville, joins, even)
        self.contrasts = linalg.null_space(np.ones((1, self.size))).T
        self.from_values = self.contrasts @ inv(self.at(greville))

    def covariance(self, of_values):
        kind = self.from_values @ of_values @ self.from_values.T
        # Smooth kinds are singular to rounding error, and step 3 inverts a mean of them.
        return kind + 1e-8 * np.mean(np.diag(kind)) * np.eye(len(kind))


# The kinds


def distances(points):
    return np.abs(points[:, None] - points)


def bell(x):
    return np.exp(-(x**2) / 2)


def matern(x):
    return (1 + np.sqrt(5) * x + 5 * x**2 / 3) * np.exp(-np.sqrt(5) * x)


def curve_kinds(basis):
    """Each kind's weight and covariance V."""
    ranked = np.abs(basis.rank_scale - basis.own_scale).max() > 0.15
    scales = [basis.own_scale, basis.rank_scale] if ranked else [basis.own_scale]
    lengths = [2, 1, 1 / 2, 1 / 4]
    while lengths[-1] / 2 > 1.1 / basis.pieces:
        lengths.append(lengths[-1] / 2)
    common = []
    for points in scales:
        gaps = distances(points)
        common += [bell(gaps / length) for length in lengths]
        common.append((1 + np.sqrt(3) * gaps) * np.exp(-np.sqrt(3) * gaps))
        common.append(np.outer(points, points))
    points = scales[-1]
    gaps = distances(points)
    peaks = []
    for place in np.linspace(0, 1, 7):
        window = bell((points - place) * 6 / 0.7)
        ripples = bell(gaps / min(0.05, 2 / basis.pieces))
        peaks.append(ripples * np.outer(window, window) + matern(gaps / 0.7))
    kinds = [(1 / len(common), basis.covariance(kind)) for kind in common]
    return kinds + [(0.04 / len(peaks), basis.covariance(kind)) for kind in peaks]


def spread_kinds(basis):
    gaps = distances(basis.rank_scale)
    return [(0.5, basis.covariance(kind)) for kind in (bell(gaps / 2), matern(gaps / 0.4))]


# The spline fit


def rounded_slope(residuals, rounding):
    return LEVELS - 0.5 + np.clip(residuals / (2 * rounding), -0.5, 0.5)


def minimise_rounded_loss(design, y, penalty, rounding, coefficients, offsets):
    """The coefficients and the offsets that sum to 0, by Newton's method from the given start."""
    size = design.shape[1]
    zero_sum = linalg.null_space(np.ones((1, len(LEVELS))))
    stacked = np.hstack([np.repeat(design, len(LEVELS), axis=0), np.tile(zero_sum, (len(y), 1))])
    penalty = linalg.block_diag(penalty, np.zeros((len(LEVELS) - 1,) * 2))

    def residuals(point):
        return y[:, None] - (stacked @ point).reshape(len(y), -1)

    def objective(point):
        r = residuals(point)
        corner = np.maximum(rounding - np.abs(r), 0) ** 2 / (4 * rounding)
        return np.sum(r * (LEVELS - (r < 0)) + corner) + point @ penalty @ point / 2

    def gradient(point):
        return penalty @ point - stacked.T @ rounded_slope(residuals(point), rounding).ravel()

    def hessian(point):
        inside = np.abs(residuals(point)).ravel() < rounding
        # A level may have no row in its corner, so the other rows keep a trace of curvature.
        return (stacked.T * np.where(inside, 1, 1e-4)) @ stacked / (2 * rounding) + penalty

    point = np.concatenate([coefficients, zero_sum.T @ offsets])
    for _ in range(200):
        step = -solve(hessian(point), gradient(point))
        if -step @ gradient(point) < 1e-6 * rounding:
            return point[:size], zero_sum @ point[size:]
        while objective(point + step) > objective(point):
            step /= 2
        point = point + step
    raise RuntimeError("Newton's method did not converge")


# The smoothness


def start(design, y, basis, blocks):
    differences = np.diff(np.eye(basis.size), 2, axis=0)
    penalty = np.zeros((design.shape[1],) * 2)
    for block in blocks:
        penalty[block, block] = differences.T @ differences
    residuals = y
    for _ in range(3):
        weighted = design.T / np.maximum(1, np.abs(residuals) / mad(residuals))
        coefficients = solve(weighted @ design + penalty, weighted @ y)
        residuals = y - design @ coefficients
    offsets = quantile(residuals, LEVELS)
    coefficients[blocks[0]] += offsets.mean()
    return coefficients, offsets - offsets.mean(), penalty


def noise_in_groups(errors, fitted):
    """The noise σ, and the stretched errors."""
    count = max(min(len(errors) // 40, 10), 1)
    groups = np.searchsorted(quantile(fitted, np.arange(1, count) / count), fitted)
    local = np.array([mad(errors[groups == group]) for group in range(count)])[groups]
    noise = np.sqrt(np.mean(local**2))
    return noise, errors * noise / local


def measure_noise(design, penalty, fitted, residuals):
    """Step 1: the noise σ, the rounding b, the mean curvature f and the variance v."""
    errors = residuals / np.sqrt(1 - np.minimum(leverages(design, penalty), 0.9))
    noise, stretched = noise_in_groups(errors, fitted)
    widest = 0.42 * noise * (len(errors) / 200) ** -0.2
    margins = 0.7 * np.minimum(LEVELS, 1 - LEVELS)
    ranges = quantile(stretched, LEVELS + margins) - quantile(stretched, LEVELS - margins)
    rounding = np.clip(np.median(ranges) / 2, widest / 4, widest)
    centred = stretched[:, None] - quantile(stretched, LEVELS)
    curvature = np.mean(np.sum(np.abs(centred) < rounding, axis=1)) / (2 * rounding)
    variance = np.mean(rounded_slope(centred, rounding).sum(axis=1) ** 2) / curvature**2
    return noise, rounding, curvature, variance


def trace_ratios(bread, meat, gram, penalty, blocks):
    """Step 2: each effect's tr(S_j (A M A)_jj) / tr(S_j (A G A)_jj)."""
    robust = bread @ meat @ bread
    plain = bread @ gram @ bread
    return [np.sum((penalty * robust)[j, j]) / np.sum((penalty * plain)[j, j]) for j in blocks]


def effect_noises(design, scores, variance, penalty, blocks):
    """Step 2: each effect's φ."""
    gram = design.T @ design
    meat = (design.T * scores**2) @ design
    return np.maximum(variance, trace_ratios(inv(gram + penalty), meat, gram, penalty, blocks))


def average_over_priors(design, working, noises, penalty, effects, largest, flat, charge):
    """Step 3: the new penalty. `largest` is γ_max, and a flat curve weighs 24 `flat`."""
    n = len(design)
    gram = design.T @ design
    penalty = penalty.copy()
    for (block, contrasts, kinds), noise in zip(effects, noises, strict=True):
        inverse = inv(gram + penalty)
        precision = inv(contrasts @ inverse[block, block] @ contrasts.T)  # C⁻¹
        information = precision - contrasts @ penalty[block, block] @ contrasts.T  # J
        evidence = precision @ contrasts @ (inverse @ design.T @ working)[block]  # g
        sizes = [(1, size) for size in np.geomspace(6, max(n * largest / noise, 150), 24)]
        sizes.append((24 * flat, 0.001))
        log_weights, posteriors = [], []
        for kind_weight, kind in kinds:
            kind = kind * n / np.trace(kind @ contrasts @ gram[block, block] @ contrasts.T)
            for size_weight, size in sizes:
                prior = kind * size / n  # S_m⁻¹
                growth = np.eye(len(prior)) + prior @ information
                posterior = solve(growth, prior)  # (J + S_m)⁻¹
                log_weight = np.log(kind_weight * size_weight)
                log_weight += evidence @ posterior @ evidence / (2 * noise)
                log_weight -= slogdet(growth)[1] / 2
                log_weight -= charge * np.trace(posterior @ information)
                log_weights.append(log_weight)
                posteriors.append(posterior)
        weights = np.exp(log_weights - np.max(log_weights))
        mean = np.average(posteriors, axis=0, weights=weights)
        penalty[block, block] = contrasts.T @ (inv(mean) - information) @ contrasts
    return penalty


@dataclass
class Fit:
    u: np.ndarray
    x: np.ndarray
    z: np.ndarray
    y: np.ndarray
    basis: Basis
    blocks: list
    design: np.ndarray
    penalty: np.ndarray
    coefficients: np.ndarray
    scores: np.ndarray

    @property
    def fitted(self):
        return np.median(self.y) + self.design @ self.coefficients

    @property
    def columns(self):
        return [self.u, *self.x.T, *self.z.T, self.fitted]

    @property
    def linear(self):
        return slice(self.blocks[-1].stop, None)

    def beta(self):
        return self.coefficients[self.linear] / self.z.std(axis=0)

    def varying(self, u):
        curves = [self.basis.at(u) @ self.coefficients[block] for block in self.blocks[1:]]
        return np.column_stack(curves) / self.x.std(axis=0)

    def baseline(self, u):
        curve = np.median(self.y) + self.basis.at(u) @ self.coefficients[self.blocks[0]]
        return curve - self.varying(u) @ self.x.mean(axis=0) - self.beta() @ self.z.mean(axis=0)

    def degrees_of_freedom(self):
        gram = self.design.T @ self.design
        diagonal = np.diag(solve(gram + self.penalty, gram))
        return np.array([diagonal[block].sum() for block in self.blocks])


def spline_fit(u, x, z, y):
    n = len(y)
    basis = Basis(u, int(20 * (n / 200) ** 0.2))
    multipliers = [np.ones(n), *standardise(x).T]
    design = np.hstack([basis.at(u) * m[:, None] for m in multipliers] + [standardise(z)])
    blocks = blocks_of([basis.size] * len(multipliers))
    effects = [Effect(block, basis.contrasts, curve_kinds(basis)) for block in blocks]
    centred = y - np.median(y)
    coefficients, offsets, penalty = start(design, centred, basis, blocks)
    noises = []
    while len(noises) < 2 or noises[-1] < 0.7 * noises[-2]:
        fitted = design @ coefficients
        residuals = centred - fitted
        noise, rounding, curvature, variance = measure_noise(design, penalty, fitted, residuals)
        noises.append(noise)
        scores = rounded_slope(residuals[:, None] - offsets, rounding).sum(axis=1) / curvature
        largest = 30 * (np.mean(fitted**2) + variance)
        each_noise = effect_noises(design, scores, variance, penalty, blocks)
        estimate = solve(design.T @ design + penalty, design.T @ (fitted + scores))
        sizes = [norm(design[:, j] @ (estimate[j] - estimate[j].mean())) for j in blocks]
        order = np.argsort(sizes)[::-1]
        each_noise, in_turn = np.array(each_noise)[order], [effects[j] for j in order]
        penalty = average_over_priors(
            design, fitted + scores, each_noise, penalty, in_turn, largest, flat=0.06, charge=0.35
        )
        coefficients, offsets = minimise_rounded_loss(
            design, centred, curvature * penalty, rounding, coefficients, offsets
        )
    residuals = centred - design @ coefficients
    scores = rounded_slope(residuals[:, None] - offsets, rounding).sum(axis=1) / curvature
    return Fit(u, x, z, y, basis, blocks, design, penalty, coefficients, scores)


# The spread


def spread_scores(residuals, scale, noise):
    errors = residuals / scale
    distance = np.hypot(errors - np.median(errors), 0.01 * noise / scale)
    share = distance**2 / (distance**2 + 4 * (np.median(distance) / 0.6745) ** 2)
    return (share - share.mean()) / np.mean(2 * share * (1 - share))


def spread(residuals, columns, fitted):
    """Each row's scale, with a geometric mean of 1. The columns include the fit's own value."""
    n = len(residuals)
    columns = [columns[j] for j in np.argsort(spread_p_values(residuals, columns, fitted))]
    bases = [Basis(column, int(6 * (n / 200) ** 0.2)) for column in columns]
    # A curve's coefficients sum to 0, so the unknowns are P c.
    curves = [
        basis.at(column) @ basis.contrasts.T for basis, column in zip(bases, columns, strict=True)
    ]
    design = np.hstack([*curves, np.ones((n, 1))])
    blocks = blocks_of([curve.shape[1] for curve in curves])
    effects = [
        Effect(block, np.eye(basis.size - 1), spread_kinds(basis))
        for block, basis in zip(blocks, bases, strict=True)
    ]
    penalty = np.diag([10.0] * (design.shape[1] - 1) + [0.0])
    noise, _ = noise_in_groups(residuals, fitted)
    log_scale = np.zeros(n)
    for _ in range(8):
        scores = spread_scores(residuals, np.exp(log_scale), noise)
        noises = [np.mean(scores**2)] * len(effects)
        penalty = average_over_priors(
            design, log_scale + scores, noises, penalty, effects, largest=1, flat=0.2, charge=0
        )
        previous = log_scale
        log_scale = design @ solve(design.T @ design + penalty, design.T @ (log_scale + scores))
        log_scale -= log_scale.mean()
        if np.sqrt(np.mean((log_scale - previous) ** 2)) < 0.1:
            break
    return np.exp(log_scale)


def spread_p_values(residuals, columns, fitted):
    n = len(residuals)
    scores = spread_scores(residuals, 1, noise_in_groups(residuals, fitted)[0])
    p_values = []
    for column in columns:
        cosines = np.cos(np.pi * np.outer((stats.rankdata(column) - 0.5) / n, [1, 2, 3]))
        explained = cosines @ np.linalg.lstsq(cosines, scores, rcond=None)[0]
        p_values.append(stats.chi2.sf(np.sum(explained**2) / np.mean(scores**2), 3))
    return p_values


def is_clearly_unequal(residuals, columns, fitted):
    return min(spread_p_values(residuals, columns, fitted)) < 0.01 / len(columns)


# The robust covariance


def triangle(x):
    return np.maximum(1 - np.abs(x), 0)


def errors_and_spread(fit):
    """Each row's e, s and h, and the ratio ϱ."""
    hat = fit.design @ solve(fit.design.T @ fit.design + fit.penalty, fit.design.T)
    leverage = np.diag(hat)
    overlap = np.trace(hat @ hat) / np.trace(hat)
    held_out = fit.y - fit.fitted + fit.scores * leverage / (1 - leverage)
    errors = held_out * np.sqrt(1 - overlap * leverage)
    scale = spread(errors, fit.columns, fit.fitted)
    return errors, scale * mad(errors / scale), leverage, overlap


def scores_and_curvatures(errors, scale, leverage, overlap):
    """Each row's ψ² and f, with ψ and f divided by the mean of m."""
    corners = quantile(errors, LEVELS)
    widths = 3 * len(errors) ** (-1 / 3) * scale

    def density(values, width):
        return np.sum(triangle((values - corners) / width), axis=-1) / width

    squares = np.sum(LEVELS - (errors[:, None] < corners), axis=1) ** 2
    squares[(2 - overlap) * leverage > 1 / 3] = squares.mean()
    powell = np.array([density(e, b) for e, b in zip(errors, widths, strict=True)])
    standard = (errors / scale)[:, None]
    model = np.array([density(s * standard, b).mean() for s, b in zip(scale, widths, strict=True)])
    scatter = np.mean(((powell - model) * scale) ** 2) / np.mean(model * scale) ** 2
    curvatures = model + (powell - model) / (1 + 30 * scatter * overlap * leverage)
    return squares / model.mean() ** 2, curvatures / model.mean()


def sandwich(fit):
    """Σ f d d' and M."""
    squares, curvatures = scores_and_curvatures(*errors_and_spread(fit))
    return (fit.design.T * curvatures) @ fit.design, (fit.design.T * squares) @ fit.design


def robust_covariance(fit, hessian, meat):
    bread = inv(hessian + fit.penalty)
    deviations = fit.z.std(axis=0)
    return (bread @ meat @ bread)[fit.linear, fit.linear] / np.outer(deviations, deviations)


def band_errors(fit, hessian, meat, u):
    """The varying coefficients' standard errors. In φ, Σ f d d' stands for G."""
    penalty = fit.penalty / 6
    bread = inv(hessian + penalty)
    ratios = trace_ratios(bread, meat, hessian, penalty, fit.blocks)
    bias = np.zeros_like(penalty)
    for block, ratio in zip(fit.blocks, ratios, strict=True):
        bias[block, block] = ratio * penalty[block, block]
    covariance = bread @ (meat + bias) @ bread
    rows = fit.basis.at(u)
    variances = [np.sum(rows @ covariance[j, j] * rows, axis=1) for j in fit.blocks[1:]]
    return np.sqrt(np.column_stack(variances)) / fit.x.std(axis=0)
