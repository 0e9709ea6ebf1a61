"""Write a linear programme as an MPS file, for solvers outside cvxpy."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._files import check_output, replace_files
from ..support._stats import Array
from ..support._types import FilePath, IndexValues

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
_NOT_LINEAR = (
    "MPS holds linear programmes, and this problem {}. Use a quantile loss, a penalty such as "
    "SCAD or Lasso, and linear constraints."
)


class Stage(Protocol):
    """Anything that has a cvxpy problem."""

    @property
    def problem(self) -> Callable[..., cp.Problem]: ...


def write_mps(source: Stage | cp.Problem, path: FilePath, u0: IndexValues | None = None) -> None:
    """Write a stage's linear programme in free MPS format, with the objective's constant.

    The variables keep their names and the user's units, as in ``beta[age]`` and
    ``intercepts[0]``. Those that cvxpy adds are called ``aux[j]``.

    Parameters
    ----------
    source : LocalStage, RefitStage, SelectStage or cvxpy.Problem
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
    programme = _Programme.of(*_problem_and_labels(source, u0))
    replace_files({target: (f"{line}\n".encode() for line in programme.lines())})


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


@dataclass(frozen=True)
class _Programme:
    """``cost'x + constant``, for free ``x`` with ``matrix x ≤ bounds``, equal in the first rows."""

    cost: Array
    constant: float
    matrix: Any
    bounds: Array
    n_equalities: int
    names: list[str]
    maximise: bool

    @classmethod
    def of(cls, problem: cp.Problem, labels: _Labels) -> "_Programme":
        """Let cvxpy put the problem in conic form, and check that every cone is linear."""
        data, chain, inverse = _conic_form(problem)
        matrix, bounds, cones = sparse.csr_array(data["A"]), data["b"], data["dims"]
        if cones.zero + cones.nonneg < len(bounds) or ("P" in data and data["P"].count_nonzero()):
            raise ParameterError(_NOT_LINEAR.format("has quadratic or conic parts"))
        binding = (bounds != np.inf) | (np.arange(len(bounds)) < cones.zero)
        matrix, bounds = matrix[binding].tocsc(), bounds[binding]
        matrix.eliminate_zeros()
        maximise = isinstance(problem.objective, cp.Maximize)
        sign = -1 if maximise else 1
        cost, constant = sign * data["c"], sign * float(inverse[-1]["offset"])
        if not all(np.isfinite(part).all() for part in (matrix.data, bounds, cost, constant)):
            raise ParameterError("The problem holds NaN or infinite numbers; correct them.")
        names = _column_names(problem, data, chain, labels)
        return cls(cost, constant, matrix, bounds, cones.zero, names, maximise)

    def lines(self) -> Iterator[str]:
        """Give the file's lines. Numbers are written in full, so they read back exactly."""
        matrix = self.matrix
        yield "NAME cqrkit"
        if self.maximise:
            yield from ("OBJSENSE", " MAX")
        yield from ("ROWS", " N cost")
        for i in range(len(self.bounds)):
            yield f" {'E' if i < self.n_equalities else 'L'} r{i}"
        yield "COLUMNS"
        for j, (name, cost) in enumerate(zip(self.names, self.cost.tolist(), strict=True)):
            yield f" {name} cost {cost!r}"
            span = slice(matrix.indptr[j], matrix.indptr[j + 1])
            for i, value in zip(matrix.indices[span], matrix.data[span].tolist(), strict=True):
                yield f" {name} r{i} {value!r}"
        yield "RHS"
        yield f" rhs cost {-self.constant!r}"  # the format keeps the constant negated
        yield from (f" rhs r{i} {value!r}" for i, value in enumerate(self.bounds.tolist()) if value)
        yield "BOUNDS"
        yield from (f" FR bound {name}" for name in self.names)
        yield "ENDATA"


def _conic_form(problem: cp.Problem) -> tuple[dict[str, Any], Any, list[Any]]:
    if not problem.is_dcp():
        raise ParameterError(_NOT_LINEAR.format("is not convex"))
    if problem.is_mixed_integer():
        raise ParameterError(_NOT_LINEAR.format("has integer variables"))
    if not problem.variables():
        raise ParameterError("The problem has no variables, so there is nothing to write.")
    if unset := [each.name() for each in problem.parameters() if each.value is None]:
        raise ParameterError(f"The parameter {unset[0]!r} has no value; set one first.")
    try:
        return problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except (cp.SolverError, ValueError) as error:
        raise ParameterError(f"cvxpy cannot compile the problem ({error}); correct it.") from error


def _column_names(problem: cp.Problem, data: Any, chain: Any, labels: _Labels) -> list[str]:
    """Give distinct names that hold no space, nor anything else that MPS readers trip on."""
    names = [f"aux[{j}]" for j in range(len(data["c"]))]
    compiled = data["param_prob"]
    renamed: Any = getattr(chain, "compose_var_id_map", dict)()  # older cvxpy keeps the ids
    for variable in problem.variables():
        key, *parts = renamed.get(variable.id, [variable.id])
        if parts or getattr(compiled.id_to_var.get(key), "size", None) != variable.size:
            continue  # cvxpy holds a complex or symmetric variable in another shape
        name, start = variable.name(), compiled.var_id_to_col[key]
        places = [",".join(map(str, at[::-1])) for at in np.ndindex(variable.shape[::-1])]
        if len(labels.get(name, ())) == variable.size:
            places = list(labels[name])
        for j, place in enumerate(places, start):
            full = f"{name}[{place}]" if place else name
            names[j] = re.sub(r"[^\w\[\]().,:+-]", "_", full, flags=re.ASCII)[:200]
    taken = set[str]()
    for j, name in enumerate(names):
        names[j] = f"{name}#{j}" if name in taken or name.upper() in _KEYWORDS else name
        taken.add(name)
    return names
