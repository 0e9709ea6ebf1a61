"""Give every subclass some keyword arguments, except those whose names it uses for itself.

Ordinary dataclass fields would not do. A subclass with a field of the same name would have its
positional arguments reordered, and the package would read the subclass's value as its own. So
these arguments are kept together in one private field, and each generated ``__init__`` is wrapped
to put them there.
"""

import inspect
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import wraps
from itertools import product
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from ..errors import ParameterError
from .tune import Tune

DEFAULTS: dict[str, Any] = {"groups": None, "initial": "auto", "criterion": None, "on": None}

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class SharedKeywords:
    """Base of the dataclasses that take the keywords of `DEFAULTS`."""

    _keywords: tuple[tuple[str, Any], ...] = field(default=(), kw_only=True, repr=False)

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # A user's dataclass has no ``__init__`` until its decorator has run, so it is wrapped here.
        for each in cls.__mro__:
            with_keywords(each)
        return super().__new__(cls)

    if not TYPE_CHECKING:  # it would hide every misspelt attribute from a type checker

        def __getattr__(self, name):
            if name in DEFAULTS:
                return keyword(self, name)
            return object.__getattribute__(self, name)


def keyword(atom: SharedKeywords, name: str) -> Any:
    """Give a keyword's value, and never a subclass's own attribute of that name."""
    return given_keywords(atom).get(name, DEFAULTS[name])


def given_keywords(atom: object) -> dict[str, Any]:
    """Give the keywords that are not at their defaults."""
    return dict(atom._keywords) if isinstance(atom, SharedKeywords) else {}


def changed_keywords(atom: Any, **values: Any) -> Any:
    """Give a copy with other keywords, whatever arguments its class takes."""
    changed = copy(atom)
    object.__setattr__(changed, "_keywords", _merged(atom._keywords, values))
    return changed


def with_keywords(kind: _Class) -> _Class:
    """Let a dataclass's ``__init__`` take the keywords, and its ``repr`` show them."""
    own: Any = vars(kind)
    initialise: Any = own.get("__init__")
    if not is_generated(initialise) or hasattr(initialise, "__signature__"):
        return kind
    changed: Any = kind
    changed.__init__ = _taking_keywords(initialise)
    if "__repr__" in own:
        changed.__repr__ = _showing_keywords(own["__repr__"])
    return kind


def is_generated(initialise: Any) -> bool:
    """Whether the ``__init__`` of a class that takes the keywords is a dataclass's own."""
    return "_keywords" in (getattr(inspect.unwrap(initialise), "__kwdefaults__", None) or {})


def _taking_keywords(initialise: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(initialise)
    free = [name for name in DEFAULTS if name not in signature.parameters]

    @wraps(initialise)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        given = {name: kwargs.pop(name) for name in free if name in kwargs}
        kwargs["_keywords"] = _merged(kwargs.get("_keywords", ()), given)
        if not any(isinstance(each, Tune) for each in (*args, *kwargs.values(), *given.values())):
            return initialise(self, *args, **kwargs)
        # The class's own checks see each value in turn, and then the `Tune` takes its place again.
        arguments = dict(list(signature.bind(self, *args, **kwargs).arguments.items())[1:])
        tuned = {name: each for name, each in arguments.items() if isinstance(each, Tune)}
        fixed = [name for name in given if isinstance(given[name], Tune)]
        if fixed := fixed + [name for name in tuned if name in ("exempt", "function", "prox")]:
            raise ParameterError(f"{fixed[0]} cannot be tuned; compare its values in GridSearchCV.")
        for values in product(*(each.values for each in tuned.values())):
            initialise(self, **arguments | dict(zip(tuned, values, strict=True)))
        vars(self).update(tuned)

    shown = [each for each in signature.parameters.values() if each.name != "_keywords"]
    for name in free:
        shown.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name])
        )
    vars(wrapper)["__signature__"] = signature.replace(parameters=shown)
    return wrapper


def _showing_keywords(describe: Callable[[Any], str]) -> Callable[[Any], str]:
    if not hasattr(describe, "__wrapped__"):  # written by hand
        return describe

    def wrapper(self: Any) -> str:
        more = "".join(f", {name}={value!r}" for name, value in self._keywords)
        return f"{describe(self)[:-1]}{more})"

    return wrapper


def _merged(old: tuple[tuple[str, Any], ...], new: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    values = dict(old) | {name: comparable(value) for name, value in new.items()}
    return tuple(
        (name, values[name])
        for name, default in DEFAULTS.items()
        if name in values and values[name] != default
    )


def comparable(value: Any) -> Any:
    """Turn an array into a tuple, and a named series or frame into a dict, for ``==``."""
    if len(columns := getattr(value, "columns", ())) and all(isinstance(c, str) for c in columns):
        return {column: tuple(np.asarray(value[column]).tolist()) for column in columns}
    if hasattr(value, "toarray"):  # a sparse matrix
        value = value.toarray()
    if not hasattr(value, "__array__") or np.ndim(value) == 0:
        return value
    labels = getattr(value, "index", ())
    if np.ndim(value) == 1 and len(labels) and all(isinstance(label, str) for label in labels):
        return dict(zip(labels, np.asarray(value).tolist(), strict=True))
    return tuple(np.asarray(value).tolist())
