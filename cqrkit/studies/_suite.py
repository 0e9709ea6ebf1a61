"""A seeded suite of problems, on which to compare solvers."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from scipy.linalg import toeplitz

from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import SCAD, GroupLasso, Lasso
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..data import Data
from ..errors import ParameterError
from ..stages.joint import JointStage
from ..stages.local import LocalStage
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ..support._arguments import as_several, number, one_of, whole_number

_Kind: TypeAlias = Literal["local", "refit", "select", "wide", "smooth", "group", "joint"]
_Difficulty: TypeAlias = Literal["plain", "ties", "heavy", "scaled"]

KINDS = get_args(_Kind)
STAGES = KINDS[:4]  # the linear programmes, which are the default
DIFFICULTIES = get_args(_Difficulty)
ROWS = (100, 300, 1000)
COLUMNS = 8
LEVELS = 5
MIDDLE_WINDOW = 0.5

WINDOWS = (0.1, 0.3, MIDDLE_WINDOW, 0.7, 0.9)
_BANDWIDTH = 0.25
_WIDTH = 0.5  # over which a smooth loss rounds its corners
_COLLINEAR = 0.9  # a correlation beyond which the unpenalised coefficients are all large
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
    rho: float | Iterable[float] | None = None,
    random_state: int = 0,
) -> dict[str, LocalStage | RefitStage | SelectStage | JointStage]:
    """Give a stage for every combination of the arguments, by name, for `compare_solvers`.

    A problem's data depend only on its own name and the seed.

    Parameters
    ----------
    stages : "local", "refit", "select", "wide", "smooth", "group", "joint", or several
        The first four are linear programmes, and are the default. A local stage has five windows,
        each with up to half of the rows, and its first two columns vary. The refit is linear
        composite quantile regression. The selection adds SCAD to it, at a fixed λ, or the lasso
        where the columns are so correlated that SCAD would spare them all. ``"wide"`` is a lasso
        on at most 100 rows with twice as many columns, of which three have an effect.

        The other three have the smooth loss `SmoothedQuantile`. ``"smooth"`` adds the lasso to it,
        and ``"group"`` the group lasso on pairs of columns. ``"joint"`` is the model of the local
        stage, with penalised splines for its curves.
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
    rho : float, or several, optional
        Gives the columns the correlation ``rho^|i − j|``, in place of their difficulty's own.
    random_state : int, default 0

    Examples
    --------
    >>> import cqrkit as ck
    >>> list(ck.solver_suite("refit", n=[50, 100], difficulty="ties"))
    ['refit-ties-n50-p8-q5', 'refit-ties-n100-p8-q5']
    """
    seed = whole_number("random_state", random_state, 0)
    combinations = product(
        [one_of("stages", each, KINDS) for each in _several("stages", stages)],
        [one_of("difficulty", each, DIFFICULTIES) for each in _several("difficulty", difficulty)],
        [whole_number("n", each, 1) for each in _several("n", n)],
        [whole_number("p", each, 1) for each in _several("p", p)],
        [whole_number("q", each, 1) for each in _several("q", q)],
        [None]
        if rho is None
        else [number("rho", r, above=-1, below=1) for r in _several("rho", rho)],
    )
    suite = {}
    for kind, hardship, rows, columns, levels, given in combinations:
        if kind == "wide":
            rows = min(rows, _MOST_WIDE_ROWS)
            columns = 2 * rows
        elif rows < (least := _ROWS_PER_COLUMN * (columns + 1)):
            raise ParameterError(f"With p={columns}, n must be at least {least}; got {rows}.")
        correlation = (0.9999 if hardship == "scaled" else 0.5) if given is None else given
        data = _draw(kind in ("local", "joint"), hardship, rows, columns, correlation, seed)
        name = f"{kind}-{hardship}-n{rows}-p{columns}-q{levels}"
        name += "" if given is None else f"-rho{given:g}"
        suite[name] = _stage(kind, data, levels, correlation)
    return suite


def _several(name: str, given: Any) -> list[Any]:
    values = as_several(given)
    if not values:
        raise ParameterError(f"{name} is empty; give at least one value.")
    return values


def _stage(kind: str, data: Data, q: int, correlation: float) -> Any:
    is_smooth = kind not in STAGES
    loss = SmoothedQuantile(q, width=_WIDTH) if is_smooth else CompositeQuantile(q)
    if kind == "local":
        return LocalStage(data, loss, bandwidth=_BANDWIDTH, grid=WINDOWS)
    if kind == "joint":
        return JointStage(data, loss)
    refit, columns = RefitStage(data, loss=loss), range(len(data.z_names))
    penalties = {
        "select": Lasso(0.1) if abs(correlation) > _COLLINEAR else SCAD(0.1),
        "wide": Lasso(0.2),
        "smooth": Lasso(0.05),
        "group": GroupLasso(0.05, groups=[list(columns[j : j + 2]) for j in columns[::2]]),
    }
    return refit if kind == "refit" else SelectStage(refit, penalties[kind])


def _draw(has_index: bool, difficulty: str, n: int, p: int, correlation: float, seed: int) -> Data:
    rng = np.random.default_rng([seed, DIFFICULTIES.index(difficulty), n, p])
    u = np.linspace(0, 1, n)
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
