"""A cvxpy problem as a linear programme: its arrays, and its MPS file."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Protocol

import cvxpy as cp
import numpy as np
from cvxpy.constraints import NonNeg, Zero
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import ParameterError
from ..support._arguments import vector
from ..support._files import check_output, replace_files
from ..support._stats import Array
from ..support._types import FilePath, IndexValues
from ._expressions import without_values
from ._names import Labels, Names, entry_names, labels_of

_LINPROG_ARGUMENTS = ("c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds", "integrality")


@dataclass(frozen=True, eq=False, repr=False)
class LinearProgramme:
    """Minimise ``c @ x + constant``, with ``A_ub @ x <= b_ub`` and ``A_eq @ x == b_eq``.

    It comes from a stage's ``arrays()``, and is what a function given as ``solver`` receives. The
    names are those of `scipy.optimize.linprog`, which takes it as ``linprog(**lp)``. Besides the
    stage's variables, ``x`` has an entry for the positive part of each residual, and others for
    the penalty and the constraints.

    Like every solver, a function gets the problem in centred and scaled units, so its numbers
    differ from those of ``arrays()``. Its answer raises `SolverError` if it has the wrong shape,
    holds NaN, breaks a constraint by more than 1e-6, or misses the least objective by more than one
    part in a million. That least objective comes from the built-in simplex or, where there are
    constraints or terms, from Clarabel. With integer variables it comes from HiGHS.

    Attributes
    ----------
    c : ndarray of shape (N,)
    A_ub, A_eq : scipy.sparse.csr_array with N columns
        Either may have no rows.
    b_ub, b_eq : ndarray
    bounds : ndarray of shape (N, 2)
        0 and 1 for a boolean variable, and otherwise ``-inf`` and ``inf``. Pass them on: without
        them ``linprog`` keeps ``x`` from being negative.
    integrality : ndarray of shape (N,)
        1 for a variable that must be a whole number, and otherwise 0.
    constant : float
    column_names, row_names : list of str
        A name for each entry of ``x``, and for each row of ``A_ub`` and then of ``A_eq``. The
        column ``pos(residual[3, 0.5])`` is the positive part of the residual of row 3, as it was
        given, at the quantile level 0.5. Identical rows share the name of the first.

    Examples
    --------
    >>> import cqrkit as ck
    >>> from scipy.optimize import linprog
    >>> data = ck.Data([1, 3, 5, 7, 50], z=[0, 1, 2, 3, 4])
    >>> lp = ck.RefitStage(data, loss=ck.Quantile(0.5)).arrays()
    >>> lp
    LinearProgramme(7 variables, 10 inequalities, 0 equalities)
    >>> x = linprog(**lp).x
    >>> lp.variables(x)["beta"].round(6), round(lp.objective(x), 6)
    (array([2.]), 20.5)
    >>> lp.column_names[-2:], lp.row_names[-1]
    (['beta[z]', 'intercepts[0]'], 'pos(residual[4, 0.5]) >= 0')
    """

    c: Array
    A_ub: sparse.csr_array
    b_ub: Array
    A_eq: sparse.csr_array
    b_eq: Array
    bounds: Array
    integrality: Array
    constant: float
    _way_back: Callable[[Array], Mapping[str, Array]] = field(kw_only=True)
    _names: Names = field(kw_only=True, default=Names())

    @property
    def column_names(self) -> list[str]:
        """A name for each entry of ``x``."""
        return self._named[0]

    @property
    def row_names(self) -> list[str]:
        """A name for each row of ``A_ub``, and then for each row of ``A_eq``."""
        return self._named[1]

    @cached_property
    def _named(self) -> tuple[list[str], list[str]]:
        return self._names.of(
            sparse.vstack([self.A_ub, self.A_eq], "csr"), np.r_[self.b_ub, self.b_eq]
        )

    def __repr__(self) -> str:
        return (
            f"LinearProgramme({len(self.c):,} variables, {len(self.b_ub):,} inequalities, "
            f"{len(self.b_eq):,} equalities)"
        )

    def keys(self) -> Iterator[str]:
        """Give the names of ``linprog``'s arguments, so that ``**lp`` spells them out."""
        return iter(_LINPROG_ARGUMENTS)

    def __getitem__(self, name: str) -> Array | sparse.csr_array:
        if name not in _LINPROG_ARGUMENTS:
            raise KeyError(name)
        return getattr(self, name)

    def variables(self, x: ArrayLike) -> dict[str, Array]:
        """Give the stage's variables at ``x``, by name and in the user's units."""
        return dict(self._way_back(self._point(x)))

    def objective(self, x: ArrayLike) -> float:
        """Give the objective at ``x``, with its constant."""
        return float(self.c @ self._point(x) + self.constant)

    def violation(self, x: ArrayLike) -> float:
        """Give the most by which ``x`` breaks a constraint, a bound or a need to be whole."""
        point = self._point(x)
        excesses = [
            self.A_ub @ point - self.b_ub,
            np.abs(self.A_eq @ point - self.b_eq),
            self.bounds[:, 0] - point,
            point - self.bounds[:, 1],
            np.abs(point - np.round(point))[self.integrality == 1],
        ]
        return float(np.concatenate(excesses).max(initial=0.0))

    def _point(self, x: ArrayLike) -> Array:
        point = vector(x)
        if point.shape != self.c.shape or not np.isfinite(point).all():
            raise ParameterError(
                f"x must be a vector of {len(self.c):,} finite numbers, one for each entry of c. "
                "From linprog's result, take result.x."
            )
        return point


def handed_out(
    programme: LinearProgramme, way_back: Callable[[Array], Mapping[str, Array]]
) -> LinearProgramme:
    """Give a copy that a user's function may overwrite, with its own way back."""
    copies = {name: getattr(programme, name).copy() for name in _LINPROG_ARGUMENTS}
    return replace(programme, **copies, _way_back=way_back)


@dataclass(frozen=True)
class _ByName:
    """Picks each named variable out of ``x``."""

    positions: dict[str, Array]

    def __call__(self, x: Array) -> dict[str, Array]:
        return {name: x[place] for name, place in self.positions.items()}


class _LinearForm(ConicSolver):
    """Stands in for a solver, so that cvxpy compiles to linear rows and to nothing else."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "CQRKIT_ARRAYS"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(self, *arguments: Any, **keywords: Any) -> None:
        raise NotImplementedError

    def invert(self, solution: Array, inverse_data: Any) -> Solution:
        return Solution(cp.OPTIMAL, 0.0, {inverse_data[self.VAR_ID]: solution}, {}, {})


class Conversion:
    """A cvxpy problem as a linear programme. A maximum becomes the minimum of the negative.

    ``purpose`` opens the message that refuses a problem which is not linear.

    Attributes
    ----------
    programme : LinearProgramme
    positions : dict
        By a variable's id, where its entries lie in ``x``, in its own shape.
    """

    def __init__(self, problem: cp.Problem, purpose: str, labels: Labels | None = None) -> None:
        self._problem = problem
        data, self._chain, self._inverse = _linear_form(problem, purpose)
        compiled = data["param_prob"]
        self.positions = self._find_variables(compiled)
        matrix = sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        limits = np.ravel(data["b"])
        is_equality = np.arange(len(limits)) < data["dims"].zero
        is_inequality = ~is_equality & (limits != np.inf)
        cost = np.array(data["c"], float)
        constant = float(self._inverse[-1]["offset"])
        numbers = matrix.data, limits[is_equality | is_inequality], cost, constant
        if not all(np.isfinite(part).all() for part in numbers):
            raise ParameterError("The problem holds NaN or infinite numbers; correct them.")

        booleans = [int(place[0]) for place in compiled.x.boolean_idx]
        integers = [int(place[0]) for place in compiled.x.integer_idx]
        bounds = np.tile([-np.inf, np.inf], (len(cost), 1))
        bounds[booleans] = 0, 1
        integrality = np.zeros(len(cost), int)
        integrality[booleans + integers] = 1
        found = [each for each in problem.variables() if each.id in self.positions]
        self.programme = LinearProgramme(
            c=cost,
            A_ub=matrix[is_inequality],
            b_ub=limits[is_inequality],
            A_eq=matrix[is_equality],
            b_eq=limits[is_equality],
            bounds=bounds,
            integrality=integrality,
            constant=constant,
            _way_back=_ByName({each.name(): self.positions[each.id] for each in found}),
            _names=Names(
                [(each.name(), self.positions[each.id]) for each in found],
                self._find_constraints(compiled, is_inequality, is_equality),
                self._find_added(compiled),
                labels or {},
            ),
        )

    def _find_constraints(self, compiled: Any, *kinds: Array) -> list[tuple[str, Array]]:
        """Find the problem's own among the inequalities and then the equalities, or else at −1."""
        kept = np.concatenate([np.flatnonzero(each) for each in kinds])
        rows = np.full(len(kinds[0]), -1)
        rows[kept] = np.arange(len(kept))
        names = {each.id: f"constraint {k}" for k, each in enumerate(self._problem.constraints)}
        blocks = np.split(rows, np.cumsum([each.size for each in compiled.constraints]))
        return [
            (names[each.id], block.reshape(each.shape, order="F"))
            for each, block in zip(compiled.constraints, blocks, strict=False)
            if each.id in names
        ]

    def _find_added(self, compiled: Any) -> list[Array]:
        own = {place.flat[0] for place in self.positions.values()}
        added = (
            _columns_of(each, compiled) for each in sorted(compiled.variables, key=lambda v: v.id)
        )
        return [places for places in added if places.flat[0] not in own]

    def _find_variables(self, compiled: Any) -> dict[int, Array]:
        renamed = self._chain.compose_var_id_map()
        positions = {}
        for variable in self._problem.variables():
            key, *parts = renamed.get(variable.id, [variable.id])
            if parts or getattr(compiled.id_to_var.get(key), "size", None) != variable.size:
                continue  # cvxpy holds a complex or symmetric variable in another shape
            entries = _columns_of(compiled.id_to_var[key], compiled)
            positions[variable.id] = entries.reshape(variable.shape, order="F")
        return positions

    def fill(self, x: Array) -> None:
        """Give the problem's variables their values at ``x``."""
        values = self._chain.invert(x, self._inverse).primal_vars
        for variable in self._problem.variables():
            variable.save_value(values[variable.id])


def _columns_of(variable: cp.Variable, compiled: Any) -> Array:
    entries = compiled.var_id_to_col[variable.id] + np.arange(variable.size)
    return entries.reshape(variable.shape, order="F")


def _linear_form(problem: cp.Problem, purpose: str) -> tuple[dict[str, Any], Any, list[Any]]:
    def not_linear(cause: str) -> ParameterError:
        return ParameterError(
            f"{purpose} a linear programme, and this problem {cause}. It is linear with a quantile "
            "loss, a penalty such as SCAD or Lasso, and linear constraints. Splines also need "
            "rounding=0 and roughness=0."
        )

    if not problem.is_dcp():
        raise not_linear("is not convex")
    if not problem.variables():
        raise ParameterError("The problem has no variables, so there is nothing to solve.")
    if unset := [each.name() for each in problem.parameters() if each.value is None]:
        raise ParameterError(f"The parameter {unset[0]!r} has no value; set one first.")
    try:
        with without_values(problem):
            return problem.get_problem_data(_LinearForm(), ignore_dpp=True)
    except (cp.SolverError, ValueError) as error:
        if not problem.is_lp():
            raise not_linear("has quadratic or conic parts") from None
        raise ParameterError(f"cvxpy cannot compile the problem ({error}); correct it.") from error


# Write a linear programme as an MPS file, for solvers outside cvxpy.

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


def _problem_and_labels(source: Any, u0: Any) -> tuple[cp.Problem, Labels]:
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
    return (build(u0) if local else build()), labels_of(getattr(source, "data", None))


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


def _column_names(problem: cp.Problem, conversion: Conversion, labels: Labels) -> list[str]:
    """Give distinct names that hold no space, nor anything else that MPS readers trip on."""
    names = [f"aux[{j}]" for j in range(len(conversion.programme.c))]
    for variable in problem.variables():
        if (positions := conversion.positions.get(variable.id)) is None:
            continue
        entries = entry_names(variable.name(), variable.shape, labels, ",")
        for j, full in zip(positions.flat, entries, strict=True):
            names[j] = re.sub(r"[^\w\[\]().,:+-]", "_", full, flags=re.ASCII)[:200]
    taken = set[str]()
    for j, name in enumerate(names):
        names[j] = f"{name}#{j}" if name in taken or _SECTIONS.fullmatch(name.upper()) else name
        taken.add(name)
    return names
