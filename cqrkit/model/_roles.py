"""Give each column of the user's table its role: index, varying, linear or smooth."""

from typing import Any

import numpy as np

from ..data import Data
from ..errors import ParameterError
from ..io._features import Features, read_training
from ..smoothers.spline._frame import with_smooth_terms, within_one_period
from ..support._arguments import as_several, positions
from ..support._columns import count_columns, refuse_dates, too_many_columns
from ..support._limits import MAX_COLUMNS
from ._fitted import Fitted
from ._spread import Predictors
from .chains._spline import spline_of


def read_table(
    X: Any, y: Any, weights: Any, clusters: Any, arguments: dict[str, Any]
) -> tuple[Features, Data]:
    """Read the arguments of ``fit``, with the roles that the estimator's arguments give."""
    # One column may be the index, which the limit does not count.
    if arguments["penalty"] is None and (count := count_columns(X)) > MAX_COLUMNS + 1:
        raise too_many_columns("X", count)
    spline = spline_of(arguments["smoother"])
    index = arguments["index"]
    smooth = [] if arguments["smooth"] is None else as_several(arguments["smooth"])
    if spline is not None and smooth and index is None and arguments["varying"] in (None, [], ()):
        index = smooth.pop(0)
    features, data = read_training(X, y, weights, clusters, index, arguments["varying"])
    if spline is None or not data.has_index:
        return features, data
    places = positions("smooth", smooth, features.names)
    if taken := [features.names[j] for j in places if j not in features.linear]:
        raise ParameterError(
            f"{taken[0]!r} is the index or a varying column already; drop it from smooth."
        )
    data = with_smooth_terms(data, [features.linear.index(j) for j in places])
    return features, data if spline.cycle is None else within_one_period(data, spline.cycle)


def linear_and_smooth(features: Features, data: Data) -> tuple[list[int], list[int]]:
    """Give the positions in the table of the linear columns, and of the smooth terms' columns."""
    smooth = [j for j in features.linear if features.names[j] in data.smooth_names]
    return [j for j in features.linear if j not in smooth], smooth


def read_rows(table: Any, features: Features, fitted: Fitted) -> Predictors:
    """Read a table to predict for."""
    u, x, others = features.read(table)
    refuse_dates(x)
    refuse_dates(others)
    inside = fitted.curves.read_index(u) if u.names else np.zeros(len(others.values))
    if not fitted.data.smooth_names:
        return Predictors(inside, x.values, others.values, others.values[:, :0])
    is_smooth = np.isin(features.linear, linear_and_smooth(features, fitted.data)[1])
    smooth = others.values[:, is_smooth]
    fitted.curves.doubt_smooth(smooth)
    return Predictors(inside, x.values, others.values[:, ~is_smooth], smooth)
