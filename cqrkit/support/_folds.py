"""Clusters of rows, and the folds of cross-validation that keep them whole."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..errors import DataError
from ._algebra import summing_by
from ._runtime import parallel_map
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


FOLDS = 5

_Result = TypeVar("_Result")


def deal_folds(count: int, rng: np.random.Generator, folds: int = FOLDS) -> Array:
    """Give each of some items a fold. Every run of ``folds`` neighbours has one of each."""
    runs = np.tile(np.arange(folds), (count // folds + 1, 1))
    return rng.permuted(runs, axis=1).ravel()[:count]


def over_folds(
    function: Callable[[Array], _Result], folds: Array, *, n_jobs: int | None, label: str
) -> list[_Result]:
    """Give ``function(held)`` for each fold in order, where ``held`` is a mask of its rows."""
    masks = [folds == fold for fold in np.unique(folds)]
    return list(parallel_map(function, masks, n_jobs=n_jobs, label=label))


def held_out_rows(
    function: Callable[[Array], Array], folds: Array, *, n_jobs: int | None, label: str
) -> Array:
    """Give each row its value from ``function(held)``, which has one for each row held out."""
    by_fold = np.concatenate(over_folds(function, folds, n_jobs=n_jobs, label=label))
    by_row = np.empty_like(by_fold)
    by_row[np.argsort(folds, kind="stable")] = by_fold
    return by_row
