"""Write the package's private records as plain data, and read them back.

A record is a dataclass or a named tuple. A stored model must not name its class, which may move or
go, so it holds a dictionary of the fields. Their type annotations say how to read that. The names
of the fields are thus part of the stored format.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

_Record = TypeVar("_Record")


def fields_of(record: Any, kind: Any = None) -> dict[str, Any]:
    """Give a dataclass's fields by name, or those of its base ``kind``. Nothing is copied."""
    return {each.name: getattr(record, each.name) for each in fields(kind or record)}


def to_plain(record: Any) -> Any:
    """Give a record as a dictionary, and so too the records within it. None stays None."""
    return None if record is None else _converted(record, type(record), reading=False)


def from_plain(kind: type[_Record], state: Any) -> _Record:
    """Undo `to_plain`. A field that the state lacks takes its default."""
    return _converted(state, kind, reading=True)


def _converted(value: Any, kind: Any, reading: bool) -> Any:
    if value is None:
        return None
    options = [each for each in get_args(kind) if each is not NoneType]
    if get_origin(kind) in (Union, UnionType) and len(options) == 1:
        return _converted(value, options[0], reading)
    if get_origin(kind) is tuple and options[-1:] == [...]:
        return tuple(_converted(each, options[0], reading) for each in value)
    if get_origin(kind) is dict:
        return {key: _converted(each, options[1], reading) for key, each in value.items()}
    if not _is_private_record(kind):
        return value
    kinds = _fields(kind)
    if reading:
        return kind(**{name: _converted(each, kinds[name], True) for name, each in value.items()})
    return {name: _converted(getattr(value, name), kinds[name], False) for name in kinds}


def _is_private_record(kind: Any) -> bool:
    """Losses, kernels and penalties are public even where their base is in a private module."""
    if not (isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields"))):
        return False
    package, _, module = kind.__module__.rpartition(".")
    return module.startswith("_") and package != "cqrkit.atoms"


@cache
def _fields(kind: Any) -> dict[str, Any]:
    names = [each.name for each in fields(kind)] if is_dataclass(kind) else kind._fields
    hints = get_type_hints(kind)
    return {name: hints[name] for name in names}
