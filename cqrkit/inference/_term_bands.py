"""Pointwise bands for the further smooth terms of a spline fit."""

import numpy as np
from scipy.special import ndtri

from ..model._fitted import Fitted
from ..support._stats import Array
from ._chosen import chosen_data
from ._curve_bands import centre
from ._row_scores import row_scores


def term_band(fitted: Fitted, term: int, values: Array, level: float) -> tuple[Array, Array]:
    """Give the robust limits of one term, about the less smoothed fit that centres all bands."""
    data = fitted.data
    scores = row_scores(fitted)
    smoother = fitted.smoother.for_bands(data, cautious=True)
    rows = chosen_data(fitted)
    errors = [
        np.linalg.norm(scores.independent((influence * scores.score)[:, None])[1])
        for influence in smoother.term_influences(rows, term, values, scores.curve_curvature)
    ]
    half = ndtri((1 + level) / 2) * np.array(errors)
    table = np.tile(values[:, None], len(data.smooth_names))
    middle = centre(fitted).curves.smooth_terms_at(table)[:, term]
    estimate = fitted.curves.smooth_terms_at(table)[:, term]
    return np.minimum(middle - half, estimate), np.maximum(middle + half, estimate)
