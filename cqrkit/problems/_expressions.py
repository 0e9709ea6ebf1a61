"""Build cvxpy expressions that compile quickly and print well, and rewrite those of users."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy import sparse

from ..atoms._balance import at_values
from ..errors import ParameterError
from ..support._arguments import positions, term_of
from ..support._stats import Array


def times(matrix: Array, vector: Any) -> Any:
    """Give ``matrix @ vector``."""
    return sparse.csr_array(matrix) @ vector


def level_fits(fit: Any, intercepts: Any, n: int, q: int, owner: Array | None = None) -> Any:
    """Give ``a_k + fit_i`` as (n, q). Either part may be None.

    With ``owner``, the intercepts come in runs of ``q``, and row ``i`` takes run ``owner[i]``.
    """
    first = np.zeros(n, int) if owner is None else q * owner
    picks = (fit, np.tile(np.arange(n), q)), (intercepts, (first + np.arange(q)[:, None]).ravel())
    parts = [vector[places] for vector, places in picks if vector is not None]
    return cp.reshape(sum(parts[1:], parts[0]), (n, q), order="F") if parts else np.zeros((n, q))


def block_diagonal(values: Array, places: Array, width: int) -> Any:
    """Give the sparse matrix that has each row's values at its places."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = sparse.csr_array((values.flatten(), places.flatten(), starts), (len(values), width))
    matrix.eliminate_zeros()
    return matrix


# cvxpy atoms that leave a value as it is, and the rewriting of expressions with them.

# From cvxpy 1.10, `perspective` is a function that makes the atom, and no longer its class.
_PERSPECTIVE = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))

NEEDING_VARIABLES = (_PERSPECTIVE, SuppFuncAtom)
"""Atoms that cvxpy cannot copy, or whose meaning changes with an expression for a variable."""


class Named(Wrap):
    """Prints as a short name in place of a long expression, and claims no bounds on its value."""

    def __init__(self, expression: cp.Expression, text: str | None = None) -> None:
        self.text = text
        super().__init__(expression)

    def get_data(self) -> list[Any]:
        return [self.text]

    def name(self) -> str:
        return self.args[0].name() if self.text is None else self.text

    def format_labeled(self) -> str:
        return self.name()

    def get_bounds(self) -> tuple[Any, Any]:
        return np.full(self.shape, -np.inf), np.full(self.shape, np.inf)

    def _supports_diffengine(self) -> bool:
        """The default backend of cvxpy 1.10 knows atoms by their class names, so use another."""
        return False


class ByColumn(Named):
    """A vector whose entries can be reached by their columns' names, as in ``beta["age"]``.

    A matrix has them along ``axis``.
    """

    def __init__(
        self, expression: cp.Expression, text: str | None, columns: Sequence[str], axis: int = -1
    ) -> None:
        self.columns = columns
        self.axis = axis
        super().__init__(expression, text)

    def get_data(self) -> list[Any]:
        return [self.text, self.columns, self.axis]

    def __getitem__(self, key: Any) -> cp.Expression:
        name = self.text or "beta"
        if isinstance(key, str):
            places = self._places(key)
            text = f"{name}[{key}]"
            key = places[0] if key in self.columns else places
        elif np.ndim(key) == 1 and any(isinstance(each, str) for each in key):
            text = f"{name}[{', '.join(map(str, key))}]"
            key = [place for each in key for place in self._places(each)]
        else:
            return super().__getitem__(key)
        is_first = self.ndim == 1 or self.axis == 0
        return Named(self.args[0][key] if is_first else self.args[0][:, key], text)

    def _places(self, column: Any) -> list[int]:
        """Give a column's position, or those of all the columns of a formula's term."""
        if column not in self.columns:
            places = [j for j, name in enumerate(self.columns) if term_of(name) == column]
            if places:
                return places
        return positions(f"The index of {self.text or 'beta'}", [column], self.columns)


def rewritten(node: Any, replace: Callable[[Any], Any]) -> Any:
    """Give an expression or a constraint with some parts replaced, and the same one if none is.

    ``replace`` gives a part's replacement, or None to look within it.
    """
    if (replacement := replace(node)) is not None:
        return replacement
    arguments = [rewritten(argument, replace) for argument in node.args]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    if unchanged:
        return node
    if isinstance(node, NEEDING_VARIABLES):
        raise ParameterError(
            "cvxpy's perspective and suppfunc cannot be rewritten; apply them to a variable that "
            "the function itself makes, and tie that to the coefficients with a constraint."
        )
    return node.copy(arguments)


def nodes_of(node: Any) -> Iterator[Any]:
    """Yield an expression or a constraint, and every part of it."""
    yield node
    for argument in node.args:
        yield from nodes_of(argument)


def contains(node: Any, kinds: tuple[type, ...]) -> bool:
    """Whether an expression or a constraint has a part of one of these kinds."""
    return any(isinstance(each, kinds) for each in nodes_of(node))


def is_finite(node: Any) -> bool:
    """Whether an expression holds only finite numbers, and never divides by 0."""
    if isinstance(node, cp.Constant):
        return bool(
            np.isfinite(node.value.data if sparse.issparse(node.value) else node.value).all()
        )
    if isinstance(node, DivExpression) and np.any(node.args[1].value == 0):
        return False
    return all(map(is_finite, node.args))


def is_mixed_integer(problem: cp.Problem) -> bool:
    """Whether it has integer variables, those that cvxpy adds for a ``FiniteSet`` included."""
    has_sets = any(isinstance(each, cp.FiniteSet) for each in problem.constraints)
    return bool(has_sets or problem.is_mixed_integer())


def own_variables(parts: Iterable[Any], given: Iterable[Any]) -> list[cp.Variable]:
    """Give the variables of some expressions or constraints that none of the ``given`` ones has."""
    known = {v.id for each in given if isinstance(each, cp.Expression) for v in each.variables()}
    found = {v.id: v for part in parts for v in part.variables() if v.id not in known}
    return list(found.values())


def renumber_foreign_variables(parts: Iterable[Any], given: Iterable[Any]) -> None:
    """Give a new id to each variable whose id is another's, or has not been handed out yet.

    cvxpy tells variables apart by ids that hold within one process. A variable that comes from a
    pickle, or is sent to a worker, keeps its id from another.
    """
    owners = {
        v.id: v for each in given if isinstance(each, cp.Expression) for v in each.variables()
    }
    newest, waiting = cp.Variable().id, list(parts)
    for part in waiting:
        if type(part) is not cp.Variable:
            waiting += getattr(part, "args", ())
        elif owners.get(part.id) is not part:
            if part.id in owners or part.id >= newest:
                part.id = cp.Variable().id
            owners[part.id] = part


def substituted(node: Any, by_id: Mapping[int, cp.Expression]) -> Any:
    """Give an expression or a constraint with other expressions in place of some variables."""
    return rewritten(node, lambda part: by_id.get(part.id) if type(part) is cp.Variable else None)


def at_present_values(expression: Any) -> Any:
    """Give an expression with each of the user's parameters as a constant."""
    if any(each.value is None for each in expression.parameters()):
        raise ParameterError("A cvxpy Parameter in the penalty has no value; give it one.")
    return rewritten(
        expression, lambda part: cp.Constant(part.value) if isinstance(part, cp.Parameter) else None
    )


def without_values(problem: cp.Problem) -> AbstractContextManager[None]:
    """Hide the variables' values. With them, cvxpy 1.9 fails to compile ``cvar`` and its kin."""
    return at_values((variable, None) for variable in problem.variables())


def without_faulty_bounds(node: Any) -> Any:
    """Keep cvxpy from working out bounds for the matrix products within nonlinear atoms.

    For solvers that take bounds, such as HiGHS, cvxpy 1.9 bounds the unknown that stands for
    ``abs(D @ beta)`` by multiplying ``D`` with infinite bounds. A zero in ``D`` gives NaN, which
    the next operation may turn into the bounds [0, 0], and the solver then solves another problem.
    """

    def hide_product(part: Any) -> Any:
        if isinstance(part, MulExpression) and not isinstance(part, cp.multiply):
            return part if part.is_constant() else Named(without_faulty_bounds(part))
        return None

    def within_nonlinear_atom(part: Any) -> Any:
        if not isinstance(part, cp.Expression):
            return None
        if part.is_affine():
            return part
        return None if part.is_atom_affine() else rewritten(part, hide_product)

    return rewritten(node, within_nonlinear_atom)


def refuse_transforms(expression: Any, where: str) -> None:
    """Refuse cvxpy's ``indicator`` and ``partial_optimize``, which have no size to scale by."""
    for kind, name in (PartialProblem, "partial_optimize"), (cp.transforms.indicator, "indicator"):
        if contains(expression, (kind,)):
            raise ParameterError(
                f"{where} holds cvxpy's {name}; give its constraints as constraints instead: "
                "to the stage or the estimator, or in the penalty's constraints method."
            )
