"""Write a linear programme as an MPS file, for solvers outside cvxpy."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._files import check_output, replace_files
from ..support._types import FilePath, IndexValues
from ._programme import Conversion, LinearProgramme

_Labels = Mapping[str, Sequence[str]]
_SECTIONS = re.compile(  # a reader takes a line that starts with one of these for a new section
    "NAME|OBJ(SEN[SC]E|NAME)|(MIN|MAX)(IMIZE)?|ROWS|COLUMNS|RHS|RANGES|BOUNDS?|SOS|SETS|MARKER"
    "|QUADOBJ|QC?MATRIX|[QC]SECTION|INDICATORS|(GEN|LAZY)CONS|PWL...|DELAYEDROWS|.+CUTS|ENDATA"
)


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
    ...     path.read_text().split()[:3]
    ['NAME', 'cqrkit', 'ROWS']
    """
    target = check_output(path)
    problem, labels = _problem_and_labels(source, u0)
    conversion = Conversion(problem, "An MPS file holds")
    names = _column_names(problem, conversion, labels)
    maximises = isinstance(problem.objective, cp.Maximize)
    replace_files({target: [_as_mps(conversion.programme, names, maximises)]})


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


def _as_mps(programme: LinearProgramme, names: list[str], maximises: bool) -> bytes:
    import highspy

    matrix, sign = sparse.vstack([programme.A_eq, programme.A_ub], "csc"), -1 if maximises else 1
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.model_name_, lp.col_names_ = "cqrkit", names
    lp.sense_, lp.offset_ = highspy.ObjSense(sign), sign * programme.constant
    lp.col_cost_, (lp.col_lower_, lp.col_upper_) = sign * programme.c, programme.bounds.T
    lp.row_lower_ = np.r_[programme.b_eq, np.full(len(programme.b_ub), -np.inf)]
    lp.row_upper_ = np.r_[programme.b_eq, programme.b_ub]
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    lp.integrality_ = list(map(highspy.HighsVarType, programme.integrality.tolist()))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with TemporaryDirectory() as folder:
        path = Path(folder, "problem.mps")
        if highspy.HighsStatus.kError in (highs.passModel(lp), highs.writeModel(str(path))):
            raise ParameterError("HiGHS cannot write this problem; rescale its largest numbers.")
        return path.read_bytes()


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
        names[j] = f"{name}#{j}" if name in taken or _SECTIONS.fullmatch(name.upper()) else name
        taken.add(name)
    return names
