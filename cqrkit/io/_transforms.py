"""The functions that a formula can call: formulaic's, with limits on the size of a basis."""

from collections.abc import Callable
from functools import wraps
from numbers import Real
from typing import Any

from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from ..errors import DataError
from ..support._limits import MAX_COLUMNS
from ._sizes import MOST_TERMS

_SIZES = ("df", "degree", "knots", "levels")


def _limited(name: str, most: int) -> Callable[..., Any]:
    """Refuse ``bs(x, df=10**6)`` and its like before any column is made."""
    function = TRANSFORMS[name]

    @wraps(function)
    def limited(data: Any, *arguments: Any, **options: Any) -> Any:
        for given in [*arguments[:1], *map(options.get, _SIZES)]:
            size = len(given) if isinstance(given, list | tuple | range) else given
            if isinstance(size, Real) and float(size) > most:
                raise DataError(
                    f"{name}() is asked for {size:,} columns, and may have {most:,} at most. "
                    "Ask for fewer."
                )
        return function(data, *arguments, **options)

    return limited


def _summing_to_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Tell formulaic that a basis holds the constant, so that it drops a column where it must."""

    @wraps(function)
    def marked(*arguments: Any, **options: Any) -> Any:
        basis = function(*arguments, **options)
        if options["_state"].get("constraints") is not None:
            return basis
        return FactorValues(basis, spans_intercept=True, drop_field=1)

    return marked


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _limited(name, MAX_COLUMNS) for name in ("bs", "poly")},
    **{name: _limited(name, MOST_TERMS) for name in ("C", "hashed")},
    **{name: _summing_to_one(_limited(name, MAX_COLUMNS)) for name in ("cr", "cs", "cc")},
}
