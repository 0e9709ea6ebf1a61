"""Copy a user's function together with the values that it reads.

A fitted model calls its constraints again: to predict at new index values, and in the bootstrap. By
then a ``cvxpy.Parameter``, an array or an attribute may have changed, and the model must not.

The copy follows the names in the function's code, through the user's own functions, objects,
classes and modules. It does not enter installed libraries.
"""

import inspect
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable
from copy import copy
from enum import EnumType
from functools import cache, partial
from importlib import import_module
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from ._subclasses import names_in

_Atom = TypeVar("_Atom")
_DEEPEST = 8  # levels of containers, attributes and helper functions


class Frozen:
    """A function that keeps seeing what it saw when it was frozen. Pickles name this class.

    ``values`` holds copies of what it reads: for a plain function its ``"globals"``, ``"closure"``
    and ``"defaults"``, and for any other callable the ``"callable"`` itself. An ``"argument"``
    is the name under which its only argument is shown.
    """

    def __init__(self, function: Callable[..., Any], values: dict[str, Any]) -> None:
        self._function = function
        self._values = values
        self._copy = _rebuilt(function, values)
        self.__signature__ = inspect.signature(function)
        if "argument" in values:
            only = inspect.Parameter(values["argument"], inspect.Parameter.POSITIONAL_ONLY)
            self.__signature__ = inspect.Signature([only])

    def with_argument(self, name: str) -> "Frozen":
        """Give the function with its only argument under another name."""
        return Frozen(self._function, {**self._values, "argument": name})

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._copy(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        # A function is pickled by its name, and finds for itself the globals that cannot go along.
        values = dict(self._values)
        if "globals" in values and _pickles(self._function):
            values["globals"] = {k: v for k, v in values["globals"].items() if _pickles(v)}
        if "callable" in values and _pickles(self._function) and not _pickles(values["callable"]):
            values["callable"] = self._function
        return Frozen, (self._function, values)


class FrozenAttributes:
    """A class or a module, with copies of some of its attributes. Pickles name this class."""

    def __init__(self, original: type | ModuleType | str, copies: dict[str, Any]) -> None:
        vars(self).update(copies)
        self.__copies = copies
        self.__original = original  # a pickle holds a module by its name

    def __getattr__(self, name: str) -> Any:
        original = self.__original
        return getattr(import_module(original) if isinstance(original, str) else original, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        assert isinstance(self.__original, type)
        return self.__original(*arguments, **keywords)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(self.__original, type) and isinstance(instance, self.__original)

    def __reduce__(self) -> tuple[Any, ...]:
        original = self.__original
        stored = original.__name__ if isinstance(original, ModuleType) else original
        return FrozenAttributes, (stored, self.__copies)


class _Reader(NamedTuple):
    """The function for which values are copied."""

    names: frozenset[str] = frozenset()  # that its code may look up
    home: dict[str, Any] | None = None  # its globals


def frozen(functions: Any) -> Any:
    """Freeze None, a function, or a list of functions."""
    if isinstance(functions, list | tuple):
        return [frozen(function) for function in functions]
    if not callable(functions) or isinstance(functions, Frozen):
        return functions
    if isinstance(functions, FunctionType):
        return _freeze(functions, _DEEPEST)
    is_instance = isinstance(type(functions).__call__, FunctionType)
    called = functions.__call__ if is_instance else functions
    return Frozen(functions, {"callable": _copied(called, _DEEPEST, _Reader())})


def snapshot(atom: _Atom) -> _Atom:
    """Copy a user's loss or kernel. The package's own cannot change."""
    if type(atom).__module__.startswith("cqrkit."):
        return atom
    return _copied(atom, _DEEPEST, _Reader(frozenset({"expression", "derivative", "weight"})))


def _freeze(function: FunctionType, depth: int) -> Frozen:
    code, home = function.__code__, function.__globals__
    reader = _Reader(frozenset(names_in(code)), home)
    copied = partial(_copied, depth=depth - 1, reader=reader)
    read = {name: copied(home[name]) for name in reader.names & home.keys()}
    cells = zip(code.co_freevars, map(_contents, function.__closure__ or ()), strict=True)
    values = {
        "globals": {k: v for k, v in read.items() if not isinstance(v, ModuleType | type)},
        # super() needs the class itself.
        "closure": [value if name == "__class__" else copied(value) for name, value in cells],
        "defaults": _copied((function.__defaults__, function.__kwdefaults__), depth + 1, reader),
    }
    return Frozen(function, values)


def _copied(value: Any, depth: int, reader: _Reader) -> Any:
    """Copy what can change."""
    inner = partial(_copied, depth=depth - 1, reader=reader)
    if isinstance(value, cp.Expression):  # a variable is kept, since functions may share it
        fixed = value.parameters() and not value.variables() and value.value is not None
        return cp.Constant(value.value) if fixed else value
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    if depth <= 0 or isinstance(value, Frozen | FrozenAttributes | EnumType | cp.Constraint):
        return value
    if isinstance(value, ModuleType | type):
        return _namespace(value, reader, inner) if _is_users(value, reader) else value
    if isinstance(value, FunctionType):
        is_users = reader.home is None or _is_users(value, reader)
        return _freeze(value, depth - 1) if is_users else value
    if isinstance(value, partial):
        return partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if isinstance(value, MethodType):
        function = value.__func__
        if not (isinstance(function, FunctionType) and _is_users(function, reader)):
            return MethodType(function, inner(value.__self__))
        own = _Reader(frozenset(names_in(function.__code__)), function.__globals__)
        return partial(_freeze(function, depth - 1), _copied(value.__self__, depth - 1, own))
    if type(value) in (list, tuple, set):
        return type(value)(map(inner, value))
    if type(value) is dict:
        return {key: inner(each) for key, each in value.items()}
    return _instance(value, reader, inner)


def _namespace(original: type | ModuleType, reader: _Reader, copied: Callable[[Any], Any]) -> Any:
    """Copy those attributes of a class or a module that the reader names."""
    names = [name for name in reader.names & set(dir(original)) if not name.startswith("__")]
    copies = {name: copied(getattr(original, name, None)) for name in names}
    copies = {name: value for name, value in copies.items() if not isinstance(value, ModuleType)}
    return FrozenAttributes(original, copies) if copies else original


def _instance(value: Any, reader: _Reader, copied: Callable[[Any], Any]) -> Any:
    """Copy an object with its attributes, its class's values, and the methods that are read."""
    if not hasattr(value, "__dict__"):
        return value
    attributes = {}
    for owner in reversed(type(value).__mro__):
        for name, member in vars(owner).items() if _is_users(owner, reader) else ():
            is_read_method = isinstance(member, FunctionType) and name in reader.names
            is_value = not hasattr(member, "__get__") and not name.startswith(("__", "_abc_"))
            if (is_read_method or is_value) and inspect.getattr_static(type(value), name) is member:
                attributes[name] = getattr(value, name)
    if not (attributes := attributes | vars(value)):
        return value
    try:
        twin = copy(value)
    except Exception:  # such as an open file, which is left shared
        return value
    if twin is not value:
        vars(twin).update({name: copied(each) for name, each in attributes.items()})
    return twin


def _is_users(item: FunctionType | ModuleType | type, reader: _Reader) -> bool:
    """Whether it comes from the reader's own module, or from outside the installed libraries."""
    name = item.__name__ if isinstance(item, ModuleType) else item.__module__ or ""
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names or package == "cqrkit":
        return False
    if reader.home is not None and name == reader.home.get("__name__"):
        return True
    module = item if isinstance(item, ModuleType) else sys.modules.get(name)
    return not str(getattr(module, "__file__", "")).startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()]
    return tuple(folder + os.sep for folder in folders)


def _rebuilt(function: Any, values: dict[str, Any]) -> Callable[..., Any]:
    if "callable" in values:
        return values["callable"]
    scope = {**function.__globals__, **values["globals"]}
    cells = tuple(map(CellType, values["closure"]))
    defaults, keyword_defaults = values["defaults"]
    rebuilt = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    rebuilt.__kwdefaults__ = keyword_defaults
    return rebuilt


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
