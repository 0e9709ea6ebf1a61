"""Users' subclasses: refuse a method that would be ignored, and leave room for their attributes."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterator
from types import CodeType
from typing import Any, Generic, TypeVar

from ..errors import ParameterError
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
        for name in names_in(method.__code__)
        if name != caller
    }
    return methods.keys() - used


def _users_methods(instance: object) -> dict[str, Any]:
    """Give the functions that an object's class has from classes other than cqrkit's, by name."""
    kind = type(instance)
    owners = [each for each in kind.__mro__[:-1] if not each.__module__.startswith("cqrkit.")]
    members = {name: inspect.getattr_static(kind, name) for each in owners for name in vars(each)}
    # A property, a static method and a class method each wrap a function.
    functions = {
        name: getattr(member, "fget", getattr(member, "__func__", member))
        for name, member in members.items()
    }
    return {
        name: function
        for name, function in functions.items()
        if inspect.isfunction(function)
        and not (isinstance(members[name], property) and name in _REMEDIES)
    }


def names_in(code: CodeType) -> Iterator[str]:
    """Yield the names that some code may look up, those of its comprehensions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():  # as for getattr
            yield constant


class DefaultProperty(Generic[_Value]):
    """A property that gives way to an attribute of its name, which a subclass may have set."""

    def __init__(self, function: Callable[[Any], _Value]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        return self if instance is None else self._function(instance)  # type: ignore[return-value]
