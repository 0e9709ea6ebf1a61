"""A solver's gap against its iterations and its time, had it been stopped early."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..solvers._choice import SolverChoice
from ..solvers._stats import Iterate
from ._entrants import Entrant

COLUMNS = ["iterations", "seconds", "gap"]

_LIMITS = {  # the option that stops each of cvxpy's solvers
    "CLARABEL": "max_iter",
    "ECOS": "max_iters",
    "HIGHS": "simplex_iteration_limit",
    "OSQP": "max_iter",
    "SCS": "max_iters",
}
_MOST_RERUNS = 12


def of_iterates(solves: list[list[Iterate]], seconds: float) -> pd.DataFrame:
    """Give a row for each ``k``, with every solve stopped after ``k`` iterations.

    Iterates that have no time of their own share these ``seconds`` evenly.
    """
    lengths = np.array([len(solve) for solve in solves])
    times, gaps = np.zeros((2, lengths.max()))
    for solve in solves:
        padding = 0, lengths.max() - len(solve)
        times += np.pad([each.seconds for each in solve], padding, "edge")
        gaps = np.maximum(gaps, np.pad([each.gap for each in solve], padding, "edge"))
    counts = np.minimum.outer(np.arange(1, lengths.max() + 1), lengths).sum(axis=1)
    if np.isnan(times).any():
        times = seconds * counts / counts[-1]
    trace = pd.DataFrame(dict(zip(COLUMNS, (counts, times, gaps), strict=True)))
    if len(solves) == 1:
        trace["coefficients"] = [each.coefficients for each in solves[0]]
    return trace


def stopped_early(entrant: Entrant, iterations: float) -> Iterator[Entrant]:
    """Yield a cvxpy solver with rising limits below these iterations. Any other yields nothing."""
    choice = SolverChoice(*entrant)
    is_cvxpys = isinstance(entrant.solver, str) and not (choice.auto or choice.simplex)
    if is_cvxpys and choice.name in _LIMITS and iterations > 1:
        for limit in np.unique(np.geomspace(1, iterations - 1, _MOST_RERUNS).round()):
            options = {**(entrant.options or {}), _LIMITS[choice.name]: int(limit)}
            yield Entrant(entrant.solver, options)
