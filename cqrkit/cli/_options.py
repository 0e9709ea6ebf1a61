"""Losses, penalties, shapes and the like, as they are typed on the command line."""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from ..atoms.losses import CompositeQuantile, Expectile, Huber, Quantile, SquaredError
from ..atoms.penalties import MCP, SCAD, AdaptiveLasso, ElasticNet, GroupLasso, Lasso
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..errors import ParameterError
from ..support._arguments import is_number, one_of

_LOSSES: dict[str, Callable[..., Any]] = {
    "cqr": CompositeQuantile,
    "adaptive-cqr": lambda q=None: CompositeQuantile(q, weights="adaptive"),
    "quantile": Quantile,
    "median": Quantile,
    "squared": SquaredError,
    "huber": Huber,
    "expectile": Expectile,
    "smoothed-cqr": SmoothedQuantile,
}
PENALTIES: dict[str, Callable[..., Any]] = {
    "none": lambda: None,
    "scad": SCAD,
    "mcp": MCP,
    "lasso": Lasso,
    "adaptive-lasso": AdaptiveLasso,
    "elastic-net": ElasticNet,
    "group-scad": partial(SCAD, groups="terms"),
    "group-mcp": partial(MCP, groups="terms"),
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


def count(text: str) -> int:
    """Read ``--bootstrap``."""
    if not text.isdecimal() or int(text) < 2:
        raise ArgumentTypeError(f"give the number of samples, such as 200; got {text!r}")
    return int(text)


def shape(text: str) -> tuple[str, list[Any]]:
    """Read one ``--shape``, such as ``x=increasing,0..1``. Without a name it is the baseline's."""
    *curve, wishes = re.split(r"[=:](?=[^=:]*$)", text)
    return "".join(curve).strip() or "baseline", [_wish(each) for each in wishes.split(",")]


def _wish(text: str) -> Any:
    """Give bounds as a pair. The estimator checks any word."""
    return bounds(text) if ".." in text else text.strip().lower()


def bounds(text: str) -> tuple[float | None, float | None]:
    """Read ``--bounds``, or those of a shape."""
    try:
        low, high = text.strip().split("..", 1)
        return float(low) if low else None, float(high) if high else None
    except ValueError:
        raise ArgumentTypeError(f"write bounds as 0..1, 0.. or ..1; got {text!r}") from None


def levels(text: str) -> list[float]:
    """Read ``--quantiles``."""
    with suppress(ValueError):
        taus = [float(each) for each in text.split(",")]
        if all(0 < tau < 1 for tau in taus):
            return taus
    raise ArgumentTypeError(f"give levels between 0 and 1, such as 0.1,0.5,0.9; got {text!r}")


def terms(text: str) -> list[str]:
    """Read one ``--spread``: terms between commas. A comma in brackets or backticks is a term's."""
    return [
        term.strip() for term in re.findall(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^,])+", text)
    ]


def _atom(text: str, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    name, colon, value = text.lower().partition(":")
    try:
        kind = kinds[one_of("the name", name, list(kinds))]
        if colon and name in _WITHOUT_VALUE:
            raise ParameterError(f"{name} takes no value.")
        return kind(number_or_word(value)) if colon else kind()
    except ParameterError as error:
        raise ArgumentTypeError(str(error)) from None
