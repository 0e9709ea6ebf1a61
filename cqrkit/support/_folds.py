"""Cross-validation: deal rows into folds, and hold each fold out in turn."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ._runtime import parallel_map
from ._stats import Array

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
