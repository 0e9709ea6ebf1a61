"""Checks of single arguments, each of which says what is allowed, and the limits on sizes."""

import datetime
import difflib
import inspect
import math
import re
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ..errors import ParameterError
from ._stats import Array

MAX_COLUMNS = 500
"""Linear and varying columns together, without a penalty."""

MAX_PENALISED_COLUMNS = 10_000
"""Linear columns, with a penalty."""

MAX_LEVELS = 2000
"""Quantile levels in one loss."""

MAX_RESIDUALS = 200_000_000
"""Rows times levels."""

MAX_COEFFICIENTS = (3000, 4000)
"""Of a joint fit. Between these, as many as the rows: with fewer rows it takes minutes."""

MAX_SAMPLES = 1_000_000
"""Samples of a bootstrap, or of each error law in a study."""

MAX_WINDOW_WORK = 3e11
"""Kernel windows, times the cube of the number of the curves' coefficients in each."""

MAX_BAND_WINDOWS = 1_000_000
"""Index values of one call for bands, if each needs a kernel window of its own."""

MAX_SIMPLEX_LEVELS = 1000
"""Levels with an intercept each, in one problem of the simplex."""


# Checks of single arguments, each of which says what is allowed.

_Kind = TypeVar("_Kind")
_LONGEST = 60  # characters of a quoted text


def is_number(value: Any) -> bool:
    """Tell a finite real number from anything else, booleans included."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # an integer too large for a float
        return False


def is_word(value: Any, word: str) -> bool:
    """Tell whether it is this word. Unlike ``==``, this is safe for arrays."""
    return isinstance(value, str) and value == word


def is_several(value: Any) -> bool:
    """Tell a collection from a single value, such as a string."""
    return isinstance(value, Iterable) and not isinstance(value, str)


def as_several(value: Any) -> list[Any]:
    """Give one value, or a collection of them, as a list."""
    return list(value) if is_several(value) else [value]


def required_arguments(function: Callable[..., Any]) -> list[str]:
    """Give the names of a function's arguments that have no default."""
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.default is each.empty]


def number(name: str, value: Any, *, above: float = 0, below: float = np.inf) -> float:
    """Give a number that lies strictly between the bounds."""
    if not (is_number(value) and above < value < below):
        allowed = f"above {above:g}" if below == np.inf else f"in ({above:g}, {below:g})"
        raise ParameterError(f"{name} must be a number {allowed}; got {value!r}.")
    return float(value)


def strength(lam: Any, *rules: str) -> None:
    """Check a penalty's λ: a number of 0 or more, or one of the rules that choose it."""
    if not (is_number(lam) and lam >= 0):
        one_of("lam", lam, rules, "a number of 0 or more")


def vector(values: Any) -> Array:
    """Give real numbers as a vector, which is empty if the values are anything else."""
    try:
        numbers = np.empty(0) if np.iscomplexobj(values) else np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if numbers.ndim == 1 else np.empty(0)


def whole_number(name: str, value: Any, low: int, high: float = np.inf) -> int:
    """Give an integer within the bounds."""
    if not (is_number(value) and isinstance(value, Integral) and low <= int(value) <= high):
        allowed = f"of at least {low}" if high == np.inf else f"from {low} to {high:,}"
        raise ParameterError(f"{name} must be a whole number {allowed}; got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, allowed: Sequence[str], otherwise: str = "") -> str:
    """Give one of the allowed words. ``otherwise`` describes what else the caller accepts."""
    if not (isinstance(value, str) and value in allowed):
        listed = [*map(repr, allowed), *filter(None, [otherwise])]
        raise ParameterError(f"{name} must be {' or '.join(listed)}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Give True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def instance(name: str, value: Any, kind: type[_Kind], example: str) -> _Kind:
    """Give an instance of ``kind``."""
    if not isinstance(value, kind):
        shown = repr(value) if np.isscalar(value) or value is None else type(value).__name__
        if isinstance(value, type):
            shown = f"the class {value.__name__}, without its parentheses"
        raise ParameterError(f"{name} must be a {kind.__name__}, such as {example}; got {shown}.")
    return value


def width(value: Any, name: str = "bandwidth") -> float:
    """Give a length along the index. A time span becomes days, the unit of a datetime index."""
    if isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "D")
    elif isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    return number(name, value)


def workers(n_jobs: Any) -> int | None:
    """Give a worker count as joblib takes it."""
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs != 0):
        raise ParameterError(f"n_jobs must be None, a count or -1 for all cores; got {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def generator(random_state: Any) -> np.random.Generator:
    """Give the random numbers for a seed."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"random_state must be None, a seed of 0 or more, or a Generator; got {random_state!r}."
        ) from error


def fixed_seed(random_state: Any) -> Any:
    """Give a seed that yields the same numbers at every use. A Generator is left as it was."""
    rng = generator(deepcopy(random_state))
    is_fixed = isinstance(random_state, Integral | Sequence)
    return deepcopy(random_state) if is_fixed else int(rng.integers(2**63))


def positions(name: str, wanted: Any, columns: Sequence[str]) -> list[int]:
    """Give the positions of one or several columns, each given by name or by position."""
    if wanted is None:
        return []
    found = [_position(name, column, columns) for column in as_several(wanted)]
    if len(set(found)) < len(found):
        twice = columns[max(found, key=found.count)]
        raise ParameterError(f"{name} has the column {twice!r} twice; give it once.")
    return found


def term_of(column: str) -> str:
    """Give the formula's term that made a column: its name without any square brackets."""
    return re.sub(r"\[.*?\](?=:|$)", "", column)


def not_exempt(exempt: Any, columns: Sequence[str]) -> Array:
    """Give a mask of the columns that a penalty acts on."""
    return ~np.isin(np.arange(len(columns)), positions("exempt", exempt, columns))


def _position(name: str, column: Any, columns: Sequence[str]) -> int:
    count = len(columns)
    if isinstance(column, str) and column in columns:
        return columns.index(column)
    if is_number(column) and isinstance(column, Integral) and -count <= int(column) < count:
        return int(column) % count
    close = difflib.get_close_matches(str(column), columns, n=1)
    hint = f" Did you mean {close[0]!r}?" if close and isinstance(column, str) else ""
    raise ParameterError(
        f"{name} has {column!r}, which is not a column; use a position below {count} or one of "
        f"{listing(columns)}.{hint}"
    )


def invalid_distribution() -> ParameterError:
    """Make the error for a SciPy distribution that cannot be used."""
    return ParameterError(
        "errors is not one univariate distribution with valid parameters; "
        "give each parameter a single value, as in scipy.stats.t(3)."
    )


def printable(text: object) -> str:
    """Spell out control characters, which could move a terminal's cursor or reorder a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def quote(value: object) -> str:
    """Show a cell or a name briefly, with control characters escaped."""
    if not isinstance(value, str):
        return str(value)
    return repr(str(value) if len(value) <= _LONGEST else value[:_LONGEST] + "...")


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values and count the rest."""
    items = list(values)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(quote, items[:most])) + more
