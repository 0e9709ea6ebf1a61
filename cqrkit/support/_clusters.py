"""The labels that say which rows belong together, and what such rows are worth."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ._algebra import summing_by
from ._stats import Array


def cluster_codes(clusters: Any, used: Array, rows: Array | None = None) -> Array:
    """Number the clusters from 0, in the order of their labels. Rows that are not used get -1.

    ``rows`` masks the rows that a formula took from its frame; the labels may then be the frame's.
    """
    labels = np.asarray(clusters, dtype=None if hasattr(clusters, "dtype") else object)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if rows is not None and labels.shape == rows.shape:
        labels = labels[rows]
    if labels.shape != used.shape:
        got = f"the shape {labels.shape}" if labels.ndim else repr(clusters)
        raise DataError(
            f"clusters must have one label for each of the {len(used)} rows that were fitted, as "
            f'in frame["school"]; got {got}.'
        )
    if missing := np.count_nonzero(pd.isna(labels[used])):
        raise DataError(f"clusters lacks the label of {missing} rows; give each row a cluster.")
    codes = np.full(len(used), -1)
    try:
        codes[used], found = pd.factorize(labels[used], sort=True)
    except TypeError as error:
        raise DataError("clusters has labels that cannot be compared; use text.") from error
    if len(found) < 2:
        raise DataError("clusters puts all the rows in one cluster; give several, or none.")
    return codes


def design_effect(scores: Array, weights: Array, clusters: Array) -> Array:
    """Give the variance of each column's weighted sum, over that for independent rows.

    The (n, k) scores have mean 0. The result is at least 1.
    """
    together = ((summing_by(clusters, weights) @ scores) ** 2).sum(axis=0)
    return np.maximum(together / np.maximum(weights @ scores**2, np.finfo(float).tiny), 1.0)
