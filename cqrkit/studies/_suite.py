"""A seeded suite of linear programmes, on which to compare solvers."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from scipy.linalg import toeplitz

from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import SCAD, Lasso
from ..data import Data
from ..errors import ParameterError
from ..stages.local import LocalStage
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ..support._arguments import as_several, one_of, whole_number

_Kind: TypeAlias = Literal["local", "refit", "select", "wide"]
_Difficulty: TypeAlias = Literal["plain", "ties", "heavy", "scaled"]

STAGES = get_args(_Kind)
DIFFICULTIES = get_args(_Difficulty)
ROWS = (100, 300, 1000)
COLUMNS = 8
LEVELS = 5
MIDDLE_WINDOW = 0.5

WINDOWS = (0.1, 0.3, MIDDLE_WINDOW, 0.7, 0.9)
_BANDWIDTH = 0.25
_BETA = (3, 2, 0, 0, 1, 0, 0, 0)  # repeated for more columns
_ROWS_PER_COLUMN = 5
_MOST_WIDE_ROWS = 100


def solver_suite(
    stages: _Kind | Iterable[_Kind] = STAGES,
    *,
    n: int | Iterable[int] = ROWS,
    p: int | Iterable[int] = COLUMNS,
    q: int | Iterable[int] = LEVELS,
    difficulty: _Difficulty | Iterable[_Difficulty] = DIFFICULTIES,
    random_state: int = 0,
) -> dict[str, LocalStage | RefitStage | SelectStage]:
    """Give a stage for every combination of the arguments, by name, for `compare_solvers`.

    Each is a linear programme. Its data depend only on its own name and the seed.

    Parameters
    ----------
    stages : "local", "refit", "select", "wide", or several
        A local stage has five windows, each with up to half of the rows, and its first two columns
        vary. The refit is linear composite quantile regression. The selection adds SCAD to it, at
        a fixed λ. ``"wide"`` is a lasso on at most 100 rows with twice as many columns, of which
        three have an effect.
    n, p, q : int, or several
        The numbers of rows, columns and levels; by default 100, 300 and 1,000, then 8, and 5.
    difficulty : "plain", "ties", "heavy", "scaled", or several
        ``"plain"`` has normal errors, and normal columns with correlation ``0.5^|i − j|``.
        ``"ties"`` rounds the columns and the response to whole numbers, which makes the vertices
        degenerate; equal rows are merged, as in any `Data`. ``"heavy"`` has Cauchy errors, and
        columns with the tails of t with 2 degrees of freedom. In ``"scaled"`` the columns' units
        span eight orders of magnitude, the rows' weights span four, and neighbouring columns have
        correlation 0.9999. A stage's ``solve`` evens out the units, but not the rest; ``arrays()``
        and MPS files keep all three.
    random_state : int, default 0

    Examples
    --------
    >>> import cqrkit as ck
    >>> list(ck.solver_suite("refit", n=[50, 100], difficulty="ties"))
    ['refit-ties-n50-p8-q5', 'refit-ties-n100-p8-q5']
    """
    seed = whole_number("random_state", random_state, 0)
    combinations = product(
        [one_of("stages", each, STAGES) for each in _several("stages", stages)],
        [one_of("difficulty", each, DIFFICULTIES) for each in _several("difficulty", difficulty)],
        [whole_number("n", each, 1) for each in _several("n", n)],
        [whole_number("p", each, 1) for each in _several("p", p)],
        [whole_number("q", each, 1) for each in _several("q", q)],
    )
    suite = {}
    for kind, hardship, rows, columns, levels in combinations:
        if kind == "wide":
            rows = min(rows, _MOST_WIDE_ROWS)
            columns = 2 * rows
        elif rows < (least := _ROWS_PER_COLUMN * (columns + 1)):
            raise ParameterError(f"With p={columns}, n must be at least {least}; got {rows}.")
        data = _draw(kind == "local", hardship, rows, columns, seed)
        name = f"{kind}-{hardship}-n{rows}-p{columns}-q{levels}"
        suite[name] = _stage(kind, data, CompositeQuantile(levels))
    return suite


def _several(name: str, given: Any) -> list[Any]:
    values = as_several(given)
    if not values:
        raise ParameterError(f"{name} is empty; give at least one value.")
    return values


def _stage(kind: str, data: Data, loss: CompositeQuantile) -> LocalStage | RefitStage | SelectStage:
    if kind == "local":
        return LocalStage(data, loss, bandwidth=_BANDWIDTH, grid=WINDOWS)
    refit = RefitStage(data, loss=loss)
    if kind == "wide":
        return SelectStage(refit, Lasso(0.2))
    return refit if kind == "refit" else SelectStage(refit, SCAD(0.1))


def _draw(has_index: bool, difficulty: str, n: int, p: int, seed: int) -> Data:
    rng = np.random.default_rng([seed, DIFFICULTIES.index(difficulty), n, p])
    u = np.linspace(0, 1, n)
    correlation = 0.9999 if difficulty == "scaled" else 0.5
    columns = rng.normal(size=(n, p)) @ np.linalg.cholesky(toeplitz(correlation ** np.arange(p))).T
    errors = rng.normal(size=n)
    weights = None
    if difficulty == "heavy":
        columns /= np.sqrt(rng.chisquare(2, size=(n, 1)) / 2)
        errors = rng.standard_cauchy(n)
    if difficulty == "ties":
        columns = columns.round()
    y = columns @ (np.resize(_BETA, p) * ((p < n) | (np.arange(p) < len(_BETA)))) + errors
    if has_index:
        y += np.sin(2 * np.pi * u) * columns[:, 0]
    if difficulty == "ties":
        y = y.round()
    if difficulty == "scaled":
        columns *= np.logspace(-4, 4, p)
        weights = 10 ** rng.uniform(-4, 0, n)
        weights /= weights.mean()
    if has_index:
        return Data(y, u, x=columns[:, :2], z=columns[:, 2:] if p > 2 else None, weights=weights)
    return Data(y, z=columns, weights=weights)
