"""Copy a user's function together with the values that it reads.

A fitted model calls its constraints again: to predict at new index values, and in the bootstrap. By
then a ``cvxpy.Parameter``, an array or an attribute may have changed, and the model must not.

The copy follows the names in the function's code, through the user's own functions, objects,
classes and modules. It does not enter installed libraries. A class or a module keeps its identity
wherever the code does more with it than read its attributes.

A round trip through cloudpickle would be shorter, but it leaves an importable function, class or
module to read the current values. It would also put bytecode into stored models, which then open
only in one version of Python.
"""

import dis
import inspect
import os
import pickle
import site
import sys
import sysconfig
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from copy import copy
from enum import EnumType
from functools import cache, partial
from importlib import import_module
from itertools import pairwise
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from ._subclasses import cell_contents, names_in

_Atom = TypeVar("_Atom")
_DEEPEST = 8  # levels of containers, attributes and helper functions


class Frozen:
    """A function that keeps seeing what it saw when it was frozen. Pickles name this class.

    ``values`` holds copies of what it reads: for a plain function its ``"globals"``, ``"closure"``
    and ``"defaults"``, and for any other callable the ``"callable"`` itself. Two more keys
    serve old stored models: ``"argument"`` renames its only argument, and ``"ignores_domains"``
    lets an answer stand outside the domains of its atoms.
    """

    def __init__(self, function: Callable[..., Any], values: dict[str, Any]) -> None:
        self._function = function
        self._values = values
        self._copy = _rebuilt(function, values)
        self.__signature__ = inspect.signature(function)
        if "argument" in values:
            only = inspect.Parameter(values["argument"], inspect.Parameter.POSITIONAL_ONLY)
            self.__signature__ = inspect.Signature([only])
        self.ignores_domains = values.get("ignores_domains", False)

    def changed(self, **values: Any) -> "Frozen":
        """Give the function with further keys in its ``values``."""
        return Frozen(self._function, self._values | values)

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

    def __reduce__(self) -> tuple[Any, ...]:
        original = self.__original
        stored = original.__name__ if isinstance(original, ModuleType) else original
        return FrozenAttributes, (stored, self.__copies)


class _Reader(NamedTuple):
    """The function for which values are copied."""

    names: frozenset[str]  # that its code may look up
    bare: frozenset[str]  # those that it uses other than to read an attribute, as in ``a is B``
    home: dict[str, Any] | None  # its globals
    twins: dict[int, Any]  # the objects copied so far, so that two names for one still agree

    @classmethod
    def of(cls, function: FunctionType) -> "_Reader":
        """Read a function's code."""
        code = function.__code__
        return cls(
            frozenset(names_in(code)), frozenset(_bare_names(code)), function.__globals__, {}
        )

    @classmethod
    def of_names(cls, *names: str) -> "_Reader":
        """Stand for cqrkit itself, which reads these attributes."""
        return cls(frozenset(names), frozenset(), None, {})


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
    return Frozen(functions, {"callable": _copied(called, _DEEPEST, _Reader.of_names())})


def snapshot(atom: _Atom) -> _Atom:
    """Copy a user's loss or kernel. The package's own cannot change."""
    if type(atom).__module__.startswith("cqrkit."):
        return atom
    return _copied(atom, _DEEPEST, _Reader.of_names("expression", "value", "derivative", "weight"))


def _freeze(function: FunctionType, depth: int) -> Frozen:
    code, home, reader = function.__code__, function.__globals__, _Reader.of(function)
    read = {name: _named(name, home[name], depth - 1, reader) for name in reader.names & set(home)}
    cells = zip(code.co_freevars, map(cell_contents, function.__closure__ or ()), strict=True)
    values = {
        "globals": {k: v for k, v in read.items() if not isinstance(v, ModuleType | type)},
        "closure": [_named(name, value, depth - 1, reader) for name, value in cells],
        "defaults": _copied((function.__defaults__, function.__kwdefaults__), depth + 1, reader),
    }
    return Frozen(function, values)


def _named(name: str, value: Any, depth: int, reader: _Reader) -> Any:
    """Copy a value that the reader knows by this name, even if it is a class or a module."""
    if not isinstance(value, ModuleType | type):
        return _copied(value, depth, reader)
    needs_identity = name in reader.bare or name == "__class__" or isinstance(value, EnumType)
    if depth <= 0 or needs_identity or not _is_users(value, reader):
        return value
    read = [each for each in reader.names & set(dir(value)) if not each.startswith("__")]
    copies = {each: _named(each, getattr(value, each, None), depth - 1, reader) for each in read}
    copies = {each: item for each, item in copies.items() if not isinstance(item, ModuleType)}
    return FrozenAttributes(value, copies) if copies else value


def _copied(value: Any, depth: int, reader: _Reader) -> Any:
    """Copy what can change."""
    inner = partial(_copied, depth=depth - 1, reader=reader)
    if isinstance(value, cp.Expression):  # a variable is kept, since functions may share it
        fixed = value.parameters() and not value.variables() and value.value is not None
        return cp.Constant(value.value) if fixed else value
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    kept = ModuleType | type | Frozen | FrozenAttributes | cp.Constraint
    if depth <= 0 or isinstance(value, kept):
        return value
    if isinstance(value, FunctionType):
        is_users = reader.home is None or _is_users(value, reader)
        return _freeze(value, depth - 1) if is_users else value
    if isinstance(value, partial):
        return partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if isinstance(value, MethodType):
        return _method(value, depth - 1, reader)
    if type(value) in (list, tuple, set):
        return type(value)(map(inner, value))
    if isinstance(value, tuple) and hasattr(value, "_fields"):  # a named tuple
        return tuple.__new__(type(value), map(inner, value))
    if type(value) in (dict, defaultdict, OrderedDict):
        twin = copy(value)
        twin.update({key: inner(each) for key, each in value.items()})
        return twin
    if id(value) not in reader.twins:
        reader.twins[id(value)] = value, _instance(value, depth - 1, reader)  # the id stays taken
    return reader.twins[id(value)][1]


def _method(method: MethodType, depth: int, reader: _Reader) -> Any:
    """Copy a bound method, with what it reads of its object."""
    function, owner = method.__func__, method.__self__
    if not (isinstance(function, FunctionType) and _is_users(function, reader)):
        return MethodType(function, _copied(owner, depth, reader))
    code, own = function.__code__, _Reader.of(function)
    name = code.co_varnames[0] if code.co_argcount and "super" not in own.names else "__class__"
    return partial(_freeze(function, depth), _named(name, owner, depth, own))


def _instance(value: Any, depth: int, reader: _Reader) -> Any:
    """Copy an object with its attributes, its class's values, and the methods that are read."""
    kind, own = type(value), getattr(value, "__dict__", None)
    members = {
        name: inspect.getattr_static(kind, name)
        for owner in kind.__mro__
        if _is_users(owner, reader)
        for name in vars(owner)
        if not name.startswith(("__", "_abc_"))
    }
    slots = [k for k, v in members.items() if isinstance(v, MemberDescriptorType)]
    attributes = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    if own is not None:
        for name, member in members.items():
            is_read_method = isinstance(member, FunctionType) and name in reader.names
            if is_read_method or not hasattr(member, "__get__"):
                attributes[name] = getattr(value, name)
        attributes |= own
    if not attributes:
        return value
    try:
        twin = copy(value)
    except Exception:  # such as an open file, which is left shared
        return value
    for name, each in attributes.items() if twin is not value else ():
        if name in slots:
            object.__setattr__(twin, name, _copied(each, depth, reader))
        else:
            vars(twin)[name] = _copied(each, depth, reader)
    return twin


def _bare_names(code: CodeType) -> Iterator[str]:
    """Yield the names that some code loads without at once reading an attribute of them."""
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    for step, following in pairwise(steps):
        if isinstance(step.argval, CodeType):
            yield from _bare_names(step.argval)
        elif "LOAD_" in step.opname and step.opname != "LOAD_CONST":
            names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            yield from names[:-1] if following.opname in ("LOAD_ATTR", "LOAD_METHOD") else names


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


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # pickle has no one exception
        return False
    return True
