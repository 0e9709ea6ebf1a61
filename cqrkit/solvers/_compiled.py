"""Numba compilation, and the dense kernels that the compiled solvers share.

Loop counters are unsigned because Numba tests signed ones for wraparound, which stops a loop from
being vectorised.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba
from numba import uint64
from numba.core.caching import FunctionCache

from ..support._stats import Array

_OPTIONS = {
    "nogil": True,
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # callers own all memory, so inner loops count no references
}


@cache
def _sources_digest() -> str:
    """Give a fingerprint of this folder, which holds all that compiled code calls or reads."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _OptionalCache(FunctionCache):
    """Numba's cache, except that a full or unreadable folder only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError, EOFError, UnpicklingError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(*arguments)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, cached beside the source or else in the user's cache folder.

    Numba watches only a function's own file, though its machine code holds the functions that it
    calls and the constants that it reads. The cache is filed under the function's name, so the
    name takes in all the sources.
    """
    function.__qualname__ += f"_{_sources_digest()}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither folder can be written
        dispatcher._cache = _OptionalCache(function)  # cache=True would put Numba's own here
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile for other compiled code only. Python must not call it: it has no entry point."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@inner
def add_rows(matrix: Array, start: int, count: int, factors: Array, out: Array) -> None:
    """Compute ``out[:count] += factors @ matrix[:, start:start + count]``, four rows a pass."""
    last = len(factors) - 1
    first = uint64(start)
    for row in range(0, last + 1, 4):
        a = uint64(row)
        b = uint64(min(row + 1, last))
        c, d = uint64(min(row + 2, last)), uint64(min(row + 3, last))
        fa = factors[a]
        fb = factors[b] if b > a else 0.0
        fc = factors[c] if c > b else 0.0
        fd = factors[d] if d > c else 0.0
        for i in range(uint64(count)):
            j = first + i
            out[i] += fa * matrix[a, j] + fb * matrix[b, j] + fc * matrix[c, j] + fd * matrix[d, j]


@inner
def dot_rows(matrix: Array, start: int, count: int, vector: Array, out: Array) -> None:
    """Compute ``out[:] = matrix[:len(out), start:start + count] @ vector[:count]``."""
    last = len(out) - 1
    first = uint64(start)
    for row in range(0, last + 1, 4):
        a = uint64(row)
        b = uint64(min(row + 1, last))
        c, d = uint64(min(row + 2, last)), uint64(min(row + 3, last))
        sa = sb = sc = sd = 0.0
        for i in range(uint64(count)):
            j = first + i
            value = vector[i]
            sa += value * matrix[a, j]
            sb += value * matrix[b, j]
            sc += value * matrix[c, j]
            sd += value * matrix[d, j]
        out[d] = sd
        out[c] = sc
        out[b] = sb
        out[a] = sa


@inner
def fill(vector: Array, count: int, value: float) -> None:
    """Set ``vector[:count] = value``."""
    for i in range(uint64(count)):
        vector[i] = value
