"""cvxpy atoms that leave a value as it is, and the rewriting of expressions with them."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.wraps import Wrap

from ..errors import ParameterError
from ..support._arguments import positions, term_of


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


class ByColumn(Named):
    """A vector whose entries can be reached by their columns' names, as in ``beta["age"]``."""

    def __init__(self, expression: cp.Expression, text: str, columns: Sequence[str]) -> None:
        self.columns = columns
        super().__init__(expression, text)

    def get_data(self) -> list[Any]:
        return [self.text, self.columns]

    def __getitem__(self, key: Any) -> cp.Expression:
        if isinstance(key, str):
            places = self._places(key)
            text = f"{self.text}[{key}]"
            key = places[0] if key in self.columns else places
        elif np.ndim(key) == 1 and any(isinstance(each, str) for each in key):
            text = f"{self.text}[{', '.join(map(str, key))}]"
            key = [place for each in key for place in self._places(each)]
        else:
            return super().__getitem__(key)
        return Named(self.args[0][key], text)

    def _places(self, column: Any) -> list[int]:
        """Give a column's position, or those of all the columns of a formula's term."""
        if column not in self.columns:
            places = [j for j, name in enumerate(self.columns) if term_of(name) == column]
            if places:
                return places
        return positions(f"The index of {self.text}", [column], self.columns)


def rewritten(node: Any, replace: Callable[[Any], Any]) -> Any:
    """Give an expression or a constraint with some parts replaced, and the same one if none is.

    ``replace`` gives a part's replacement, or None to look within it.
    """
    if (replacement := replace(node)) is not None:
        return replacement
    arguments = [rewritten(argument, replace) for argument in node.args]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if unchanged else node.copy(arguments)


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


def refuse_indicator(expression: Any, where: str) -> None:
    """Refuse cvxpy's ``indicator``, which has no value or size to scale by."""

    def refuse(part: Any) -> None:
        if isinstance(part, cp.transforms.indicator):
            raise ParameterError(
                f"{where} holds cvxpy's indicator; give its constraints as constraints instead: "
                "to the stage or the estimator, or in the penalty's constraints method."
            )

    rewritten(expression, refuse)
