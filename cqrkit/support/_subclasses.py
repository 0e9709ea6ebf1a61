"""Users' subclasses: call their methods, and refuse one that would be ignored.

A list of reserved names is not enough, since a subclass may have a helper called ``weight`` or
``derivative``. So the code of its other methods is searched for the name.
"""

import difflib
import inspect
from abc import ABCMeta
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import CellType, CodeType
from typing import Any, Generic, TypeVar

from ..errors import CqrkitError, ParameterError
from ._arguments import listing

_Value = TypeVar("_Value")

_REMEDIES = {  # for each method that cqrkit calls on some kind of atom
    "expression": "subclass Loss, ConvexPenalty or ConcavePenalty",
    "derivative": "subclass ConcavePenalty or Loss",
    "constraints": "give them as beta_constraints or curve_constraints",
    "df": "define it on a penalty",
    "weight": "subclass Kernel",
}


def refuse_idle_methods(atom: object, called: Collection[str] = ()) -> None:
    """Refuse a method that is clearly meant for cqrkit, and that nothing would call.

    ``called`` names the methods that cqrkit calls on this atom. A method is meant for cqrkit if it
    has the name of one that another kind of atom has, or nearly the name of one of these. Any other
    is the user's own business, and so is one that the subclass itself uses.
    """
    idle = idle_methods(atom)
    absent = [name for name in called if name not in _users_methods(atom)]
    for name in sorted(idle - set(called)):
        label = f"{type(atom).__name__}.{name} would never be called"
        if name in _REMEDIES:
            raise ParameterError(
                f"{label}: of this kind of class cqrkit calls {listing(called) or 'no method'}. "
                f"For it to take effect, {_REMEDIES[name]}; otherwise rename it."
            )
        if not name.startswith("_") and (meant := difflib.get_close_matches(name, absent, 1, 0.85)):
            raise ParameterError(f"{label}; if you mean {meant[0]}, call it so, or else rename it.")


def idle_methods(instance: object) -> set[str]:
    """Name the methods of a user's subclass that none of its other methods refers to."""
    methods = _users_methods(instance)
    used = {
        name
        for caller, method in methods.items()
        for name in names_reached(method)
        if name != caller
    }
    return methods.keys() - used


def _users_methods(instance: object) -> dict[str, Any]:
    """Give the functions that an object's class has from classes other than cqrkit's, by name."""
    kind = type(instance)
    owners = [each for each in kind.__mro__[:-1] if not each.__module__.startswith("cqrkit.")]
    members = {name: inspect.getattr_static(kind, name) for each in owners for name in vars(each)}
    return {
        name: function
        for name, member in members.items()
        if inspect.isfunction(function := _unwrapped(member))
        and not (isinstance(member, property | cached_property) and name in _REMEDIES)
    }


def _unwrapped(member: Any) -> Any:
    """Give the function within a property, a static or class method, or a decorated method."""
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, cached_property):
        member = member.func
    return inspect.unwrap(member) if callable(member) or hasattr(member, "__func__") else member


def names_reached(function: Any) -> set[str]:
    """Give the names in a function's code, and in that of the functions near it that it calls."""
    names: set[str] = set()
    seen, waiting = set(), [function]
    while waiting:
        each = _unwrapped(waiting.pop())
        if inspect.isfunction(each) and each not in seen:
            seen.add(each)
            own = set(names_in(each.__code__))
            names |= own
            home = each.__globals__
            waiting += [cell_contents(cell) for cell in each.__closure__ or ()]
            waiting += [f for name in own if getattr(f := home.get(name), "__globals__", 0) is home]
    return names


def cell_contents(cell: CellType) -> Any:
    """Give a closure's value, or None if the enclosing function has not assigned it."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def names_in(code: CodeType) -> Iterator[str]:
    """Yield the names that some code may look up, those of its comprehensions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():  # as for getattr
            yield constant


def _listed(kind: Any, names: Iterable[str]) -> list[str]:
    """Keep the public names, those of a user's subclass, and those that are hidden anyway."""
    shown = set[str]()
    for each in kind.__mro__:
        is_own = each.__module__.startswith("cqrkit.")
        shown.update(vars(each).get("_public", "").split() if is_own else vars(each))
    return [name for name in names if name in shown or name.startswith("_")]


class _DocumentedType(ABCMeta):
    def __dir__(cls) -> list[str]:  # a shell completes from an object's class too
        return _listed(cls, super().__dir__())


class Documented(metaclass=_DocumentedType):
    """Lists only its ``_public`` names, as for tab completion. The others serve the package."""

    _public = ""  # names, with spaces between them

    def __dir__(self) -> list[str]:
        return _listed(type(self), super().__dir__())


class DefaultProperty(Generic[_Value]):
    """A property that gives way to an attribute of its name, which a subclass may have set."""

    def __init__(self, function: Callable[[Any], _Value]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        return self if instance is None else self._function(instance)  # type: ignore[return-value]


@contextmanager
def users_method(atom: object, method: str, given: str) -> Iterator[None]:
    """Turn any other error into one that names the method and says what it is ``given``."""
    try:
        yield
    except CqrkitError:
        raise
    except Exception as error:
        raise ParameterError(
            f"{type(atom).__name__}.{method} raised {error!r}; it must work on {given}."
        ) from error
