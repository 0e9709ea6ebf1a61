"""How much each column matters to a fit."""

import numpy as np

from ..support._stats import Array, mean_sd
from ._fitted import Fitted


def importances(fitted: Fitted) -> Array:
    """Give a value for the index, if there is one, the varying, the linear and the smooth columns.

    A column's is its standard deviation times its coefficient's root mean square. A smooth term's
    is its own standard deviation.
    """
    data = fitted.data
    curves = fitted.curves.values_at(data.u)
    sizes = np.sqrt(np.average(curves[:, 1:] ** 2, axis=0, weights=data.weights))
    varying = sizes * mean_sd(data.x, data.weights)[1]
    linear = np.abs(fitted.beta) * mean_sd(data.z, data.weights)[1]
    if not data.has_index:
        return linear
    smooth = mean_sd(fitted.curves.smooth_terms_at(data.smooth), data.weights)[1]
    baseline = mean_sd(curves[:, :1], data.weights)[1]
    index = 1.001 * max(*baseline, *varying, *linear, *smooth, data.rounding)
    return np.r_[index, varying, linear, smooth]
