"""Results that are worked out once for each fit."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from ..support._runtime import collect_warnings, one_blas_thread
from ._fitted import Fitted

_Result = TypeVar("_Result")


def per_fit(function: Callable[[Fitted], _Result]) -> Callable[[Fitted], _Result]:
    """Keep the result in the fit's ``known``. Its trial fits do not warn."""
    key = function.__name__

    @wraps(function)
    def cached(fitted: Fitted) -> _Result:
        if key not in fitted.known:
            with collect_warnings(), one_blas_thread():
                fitted.known[key] = function(fitted)
        return fitted.known[key]

    return cached
