"""Copy a user's function together with the values that it reads.

A fitted model calls its constraints again: to predict at new index values, and in the bootstrap. By
then a ``cvxpy.Parameter``, an array or a loop's variable may have changed, and the model must not.
"""

import inspect
import pickle
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

_Atom = TypeVar("_Atom")

_DEEPEST = 6  # levels of containers, attributes and helper functions


class Frozen:
    """A function that keeps seeing what it saw when it was frozen. Pickles name this class.

    ``values`` holds copies of what it reads: for a plain function its ``"globals"``, ``"closure"``
    and ``"defaults"``, and for any other callable the ``"callable"`` itself.
    """

    def __init__(self, function: Callable[..., Any], values: dict[str, Any]) -> None:
        self._function = function
        self._values = values
        self._copy = _rebuilt(function, values)
        self.__signature__ = inspect.signature(function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._copy(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        # A function is pickled by its name, and finds for itself the globals that cannot go along.
        values = dict(self._values)
        if "globals" in values and _pickles(self._function):
            values["globals"] = {k: v for k, v in values["globals"].items() if _pickles(v)}
        return Frozen, (self._function, values)


def frozen(functions: Any) -> Any:
    """Freeze None, a function, or a list of functions."""
    if isinstance(functions, list | tuple):
        return [frozen(function) for function in functions]
    if not callable(functions) or isinstance(functions, Frozen):
        return functions
    return _freeze(functions, _DEEPEST)


def snapshot(atom: _Atom) -> _Atom:
    """Copy a user's loss or kernel. The package's own cannot change."""
    is_ours = type(atom).__module__.startswith("cqrkit.")
    return atom if is_ours else _copied(atom, _DEEPEST, None)


def _freeze(function: Any, depth: int) -> Frozen:
    if not isinstance(function, FunctionType):
        return Frozen(function, {"callable": _copied(function, depth, None)})
    home = function.__globals__
    read = {name: home[name] for name in _names(function.__code__) if name in home}
    reads = {
        "globals": {k: v for k, v in read.items() if not isinstance(v, ModuleType | type)},
        "closure": [_contents(cell) for cell in function.__closure__ or ()],
        "defaults": (function.__defaults__, function.__kwdefaults__),
    }
    return Frozen(function, _copied(reads, depth + 1, home))


def _copied(value: Any, depth: int, home: dict[str, Any] | None) -> Any:
    """Copy what can change. ``home`` is the globals of the user's own module."""
    inner = partial(_copied, depth=depth - 1, home=home)
    if isinstance(value, cp.Expression):  # a variable is kept, since functions may share it
        fixed = value.parameters() and not value.variables() and value.value is not None
        return cp.Constant(value.value) if fixed else value
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    if depth <= 0 or isinstance(value, ModuleType | type | Frozen | cp.Constraint):
        return value
    if isinstance(value, FunctionType):
        is_users = home is None or value.__globals__ is home
        return _freeze(value, depth - 2) if is_users else value
    if isinstance(value, partial):
        return partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if isinstance(value, MethodType):
        return MethodType(value.__func__, inner(value.__self__))
    if type(value) in (list, tuple, set):
        return type(value)(map(inner, value))
    if type(value) is dict:
        return {key: inner(each) for key, each in value.items()}
    return _with_copied_attributes(value, inner)


def _with_copied_attributes(value: Any, copied: Callable[[Any], Any]) -> Any:
    if not getattr(value, "__dict__", None):
        return value
    try:
        twin = copy(value)
    except Exception:  # such as an open file, which is left shared
        return value
    if twin is not value:
        vars(twin).update(copied(vars(value)))
    return twin


def _rebuilt(function: Any, values: dict[str, Any]) -> Callable[..., Any]:
    if "callable" in values:
        return values["callable"]
    scope = {**function.__globals__, **values["globals"]}
    cells = tuple(map(CellType, values["closure"]))
    defaults, keyword_defaults = values["defaults"]
    rebuilt = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    rebuilt.__kwdefaults__ = keyword_defaults
    return rebuilt


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names that some code may look up, those of its comprehensions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the enclosing function has not assigned it
        return None


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # pickle has no one exception
        return False
    return True
