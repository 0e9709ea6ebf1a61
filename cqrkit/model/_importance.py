"""How much each column matters to a fit."""

import numpy as np

from ..effects._list import columns_read
from ..support._stats import mean_sd
from ._fit import Fit


def importances(fitted: Fit) -> dict[str, float]:
    """Measure each column, by its name.

    A column's is its standard deviation times its coefficient's root mean square. One that a
    further effect reads gets at least the standard deviation of what that effect adds.
    """
    data = fitted.data
    curves = fitted.index_curves(data.u)
    sizes = np.sqrt(np.average(curves[:, 1:] ** 2, axis=0, weights=data.weights))
    values = np.r_[sizes, np.abs(fitted.beta)] * mean_sd(np.c_[data.x, data.z], data.weights)[1]
    found = dict(zip(data.x_names + data.z_names, values.tolist(), strict=True))
    for name in fitted.effects.further:
        columns, by = fitted.columns_of(name)
        added = fitted.value(name, columns) * (1.0 if by is None else by)
        for column in columns_read([fitted.effects[name]]):
            found[column] = max(found.get(column, 0.0), mean_sd(added[:, None], data.weights)[1][0])
    if data.has_index:
        baseline = mean_sd(curves[:, :1], data.weights)[1]
        found[data.u_name] = 1.001 * max(*baseline, *found.values(), data.rounding)
    return found
