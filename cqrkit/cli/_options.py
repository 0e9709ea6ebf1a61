"""Losses, penalties and bandwidths as they are typed: ``NAME`` or ``NAME:VALUE``."""

from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..atoms.losses import CompositeQuantile, Huber, Quantile, SquaredError
from ..atoms.penalties import MCP, SCAD, AdaptiveLasso, ElasticNet, GroupLasso, Lasso
from ..errors import ParameterError
from ..support._arguments import is_number, one_of

_LOSSES: dict[str, Callable[..., Any]] = {
    "cqr": CompositeQuantile,
    "adaptive-cqr": lambda q=None: CompositeQuantile(q, weights="adaptive"),
    "quantile": Quantile,
    "median": Quantile,
    "squared": SquaredError,
    "huber": Huber,
}
PENALTIES: dict[str, Callable[..., Any]] = {
    "none": lambda: None,
    "scad": SCAD,
    "mcp": MCP,
    "lasso": Lasso,
    "adaptive-lasso": AdaptiveLasso,
    "elastic-net": ElasticNet,
    "group-lasso": GroupLasso,
}
_WITHOUT_VALUE = ("median", "squared", "none")


def number_or_word(text: str) -> int | float | str:
    """Read a number if the text is one. Whoever takes the value checks it."""
    for kind in (int, float):
        with suppress(ValueError):
            if is_number(value := kind(text)):
                return value
    return text.lower()


def loss(text: str) -> Any:
    """Read ``--loss``."""
    return _atom(text, _LOSSES)


def penalty(text: str) -> Any:
    """Read ``--penalty``."""
    return _atom(text, PENALTIES)


def _atom(text: str, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    name, colon, value = text.lower().partition(":")
    try:
        kind = kinds[one_of("the name", name, list(kinds))]
        if colon and name in _WITHOUT_VALUE:
            raise ParameterError(f"{name} takes no value.")
        return kind(number_or_word(value)) if colon else kind()
    except ParameterError as error:
        raise ArgumentTypeError(str(error)) from None
