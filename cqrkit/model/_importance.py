"""How much each column matters to a fit."""

import numpy as np

from ..effects._list import columns_read
from ..support._stats import mean_sd
from ._fitted import Fitted


def importances(fitted: Fitted) -> dict[str, float]:
    """Give a value for each column, by its name.

    A column's is its standard deviation times its coefficient's root mean square. One that a
    further effect reads gets at least the standard deviation of what that effect adds.
    """
    data = fitted.data
    curves = fitted.curves.values_at(data.u)
    sizes = np.sqrt(np.average(curves[:, 1:] ** 2, axis=0, weights=data.weights))
    values = np.r_[sizes, np.abs(fitted.beta)] * mean_sd(np.c_[data.x, data.z], data.weights)[1]
    found = dict(zip(data.x_names + data.z_names, values.tolist(), strict=True))
    added = mean_sd(fitted.curves.further_at(data.further), data.weights)[1]
    for effect, size in zip(fitted.effects.further, added, strict=True):
        for name in columns_read([effect]):
            found[name] = max(found.get(name, 0.0), size)
    if data.has_index:
        baseline = mean_sd(curves[:, :1], data.weights)[1]
        found[data.u_name] = 1.001 * max(*baseline, *found.values(), data.rounding)
    return found
