"""Write a linear programme as an MPS file, for solvers outside cvxpy."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._files import check_output, replace_files
from ..support._types import FilePath, IndexValues
from ._programme import Conversion, LinearProgramme

_Labels = Mapping[str, Sequence[str]]
_KEYWORDS = {  # a reader takes a line that starts with one of these for a new section
    *("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "MIN", "MAX", "ROWS", "COLUMNS", "RHS", "RANGES"),
    *("BOUNDS", "BOUND", "SOS", "SETS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"),
    *(
        "INDICATORS",
        "GENCONS",
        "PWLOBJ",
        "PWLNAM",
        "PWLCON",
        "DELAYEDROWS",
        "MODELCUTS",
        "USERCUTS",
    ),
    *("LAZYCONS", "MARKER", "ENDATA", "MINIMIZE", "MAXIMIZE"),
}


class Stage(Protocol):
    """Anything that has a cvxpy problem."""

    @property
    def problem(self) -> Callable[..., cp.Problem]: ...


def write_mps(source: Stage | cp.Problem, path: FilePath, u0: IndexValues | None = None) -> None:
    """Write a stage's linear programme in free MPS format, with the objective's constant.

    The variables keep their names and the user's units, as in ``beta[age]`` and
    ``intercepts[0]``. A bare problem has positions, as in ``beta[0]``. Spaces and most other signs
    become ``_``. The variables that cvxpy adds are called ``aux[j]``. Integer and boolean variables
    are marked as such. The constant is the negated right-hand side of the objective's row, as HiGHS
    reads it; some readers take the other sign.

    Parameters
    ----------
    source : a stage or a cvxpy.Problem
    path : str or path
        An existing file is replaced only once the new one is whole.
    u0 : float, optional
        The index value of a local stage's window.

    Examples
    --------
    >>> import cqrkit as ck
    >>> import pathlib, tempfile
    >>> stage = ck.RefitStage(ck.Data([1, 3, 4, 8], z=[0, 1, 2, 3]), loss=ck.Quantile(0.5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ck.write_mps(stage, path := pathlib.Path(folder, "median.mps"))
    ...     path.read_text().splitlines()[:2]
    ['NAME cqrkit', 'ROWS']
    """
    target = check_output(path)
    problem, labels = _problem_and_labels(source, u0)
    conversion = Conversion(problem, "An MPS file holds")
    names = _column_names(problem, conversion, labels)
    lines = _lines(conversion.programme, names, isinstance(problem.objective, cp.Maximize))
    replace_files({target: (f"{line}\n".encode() for line in lines)})


def _problem_and_labels(source: Any, u0: Any) -> tuple[cp.Problem, _Labels]:
    build = None if isinstance(source, type) else getattr(source, "problem", None)
    if not (callable(build) or isinstance(source, cp.Problem)):
        raise ParameterError(
            f"write_mps takes a stage or a cvxpy Problem; got {type(source).__name__}. "
            "A solved stage has its own in .stage."
        )
    local = build is not None and "u0" in inspect.signature(build).parameters
    if local and u0 is None:
        raise ParameterError("A local stage has a problem at each index value; give one as u0.")
    if u0 is not None and not local:
        raise ParameterError("Only a local stage has windows; leave out u0.")
    if build is None:
        return source, {}
    data = getattr(getattr(source, "refit", None), "data", None) or getattr(source, "data", None)
    labels = dict.fromkeys(["alpha", "slope", "curvature"], getattr(data, "x_names", ()))
    labels["beta"] = getattr(data, "z_names", ())
    return (build(u0) if local else build()), labels


def _lines(programme: LinearProgramme, names: list[str], maximise: bool) -> Iterator[str]:
    """Give the file's lines. Numbers are written in full, so they read back exactly."""
    matrix = sparse.vstack([programme.A_eq, programme.A_ub], format="csc")
    limits = [*programme.b_eq.tolist(), *programme.b_ub.tolist()]
    sign = -1 if maximise else 1
    yield "NAME cqrkit"
    if maximise:
        yield from ("OBJSENSE", " MAX")
    yield from ("ROWS", " N cost")
    for i in range(len(limits)):
        yield f" {'E' if i < len(programme.b_eq) else 'L'} r{i}"
    yield "COLUMNS"
    for j, cost in enumerate((sign * programme.c).tolist()):
        if programme.integrality[j]:
            yield " marker 'MARKER' 'INTORG'"
        yield f" {names[j]} cost {cost!r}"
        span = slice(matrix.indptr[j], matrix.indptr[j + 1])
        for i, value in zip(matrix.indices[span], matrix.data[span].tolist(), strict=True):
            yield f" {names[j]} r{i} {value!r}"
        if programme.integrality[j]:
            yield " marker 'MARKER' 'INTEND'"
    yield "RHS"
    yield f" rhs cost {-sign * programme.constant!r}"  # the format keeps the constant negated
    yield from (f" rhs r{i} {value!r}" for i, value in enumerate(limits) if value)
    yield "BOUNDS"
    for name, is_boolean in zip(names, np.isfinite(programme.bounds[:, 1]), strict=True):
        yield f" {'BV' if is_boolean else 'FR'} bound {name}"
    yield "ENDATA"


def _column_names(problem: cp.Problem, conversion: Conversion, labels: _Labels) -> list[str]:
    """Give distinct names that hold no space, nor anything else that MPS readers trip on."""
    names = [f"aux[{j}]" for j in range(len(conversion.programme.c))]
    for variable in problem.variables():
        if (positions := conversion.positions.get(variable.id)) is None:
            continue
        name = variable.name()
        places = [",".join(map(str, at)) for at in np.ndindex(variable.shape)]
        if len(labels.get(name, ())) == variable.size:
            places = list(labels[name])
        for j, place in zip(positions.flat, places, strict=True):
            full = f"{name}[{place}]" if place else name
            names[j] = re.sub(r"[^\w\[\]().,:+-]", "_", full, flags=re.ASCII)[:200]
    taken = set[str]()
    for j, name in enumerate(names):
        names[j] = f"{name}#{j}" if name in taken or name.upper() in _KEYWORDS else name
        taken.add(name)
    return names
