"""The solvers of a comparison, each with its options and its label."""

from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..errors import ParameterError, SolverError
from ..solvers._choice import SolverChoice, name_of
from ..support._arguments import is_several
from ..support._types import SolverName, SolverOptions

DEFAULT_SOLVERS = ("auto", "CLARABEL", *["ECOS"] * bool(find_spec("ecos")), "HIGHS")


class Entrant(NamedTuple):
    """The arguments of a stage's ``solve``."""

    solver: SolverName
    options: SolverOptions


def read_entrants(solvers: Any) -> dict[str, Entrant]:
    """Give each solver and its options under a label."""
    entrants: dict[str, Entrant] = {}
    for given_label, entry in _labelled(solvers):
        entrant = Entrant(*entry) if _is_pair(entry) else Entrant(entry, None)
        with suppress(SolverError):  # an absent solver gets a row
            SolverChoice(*entrant)
        label = stem = given_label or _label(entrant)
        count = 1
        while label in entrants:  # different functions may share a name, as lambdas do
            if not callable(entrant.solver) or entrants[label].solver is entrant.solver:
                raise ParameterError(f"solvers has {label} twice; give it once, and raise repeats.")
            count += 1
            label = f"{stem} {count}"
        entrants[label] = entrant
    if not entrants:
        raise ParameterError('solvers is empty; give some, as in ["auto", "HIGHS"].')
    return entrants


def _labelled(solvers: Any) -> list[tuple[str, Any]]:
    """Give each entry, with the user's label for it or an empty one."""
    if isinstance(solvers, Mapping):  # from solvers to options, or from labels to solvers
        return [
            ("", (key, value)) if isinstance(value, Mapping | None) else (str(key), value)
            for key, value in solvers.items()
        ]
    if solvers is None:
        solvers = DEFAULT_SOLVERS
    elif not is_several(solvers) or _is_pair(solvers):
        solvers = [solvers]
    return [("", entry) for entry in solvers]


def _is_pair(entry: Any) -> bool:
    has_two = isinstance(entry, tuple | list) and len(entry) == 2
    return has_two and isinstance(entry[1], Mapping | None)


def _label(entrant: Entrant) -> str:
    options = ", ".join(f"{key}={value!r}" for key, value in (entrant.options or {}).items())
    return name_of(entrant.solver) + (f"({options})" if options else "")
