"""Mark a user's function as one that takes the regression itself, and not a linear programme."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar, get_args, overload

from ..errors import ParameterError
from ..support._arguments import as_several, number, one_of

_Function = TypeVar("_Function", bound=Callable[..., Any])

LARGEST_GAP = 1e-6
"""Between the objective of a function's answer and the least, relative to the least."""

Feature = Literal["smooth", "quadratic", "prox"]

_MARK = "cqrkit_contract"


class Contract(NamedTuple):
    """The arguments of `structured`."""

    tolerance: float
    handles: tuple[str, ...]


@overload
def structured(
    function: _Function,
    *,
    tolerance: float = LARGEST_GAP,
    handles: Feature | Iterable[Feature] = (),
) -> _Function: ...
@overload
def structured(
    *, tolerance: float = LARGEST_GAP, handles: Feature | Iterable[Feature] = ()
) -> Callable[[_Function], _Function]: ...
def structured(
    function: Callable[..., object] | None = None,
    *,
    tolerance: float = LARGEST_GAP,
    handles: Feature | Iterable[Feature] = (),
) -> Any:
    """Mark a function as a solver that sees the regression. Use it as a decorator.

    It can then be the ``solver`` of a stage or of the estimator, and an entrant of
    `compare_solvers` or ``cqrkit bench``. It gets check losses with a weighted lasso, such as
    SCAD's step, and whatever else it ``handles``. It never gets constraints or terms.

    Parameters
    ----------
    function : callable
        It is called as ``function(regression, start, report, **solver_options)``, once for each
        window and each λ, and returns ``intercepts, beta``. ``regression`` is a `PlainRegression`.
        ``start`` is None, or a pair near the answer, such as the last. It may call
        ``report(intercepts, beta)`` at each iteration, which counts them and feeds
        ``compare_solvers(trace=True)``. Where the regression has no intercepts, those that it gives
        are ignored.
    tolerance : float, default 1e-6
        The relative gap to the least objective, which ``solver="auto"`` finds, beyond which an
        answer raises `SolverError`. `compare_solvers` judges by its own.
    handles : "smooth", "quadratic" or "prox", or several
        The further problems that it can solve: those with a smooth loss, with the splines'
        quadratic penalty, or with a penalty that has a proximal map. `PlainRegression` says how it
        reads each. Any other problem raises `ParameterError`, and is "unsupported" in a comparison.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> @ck.structured(tolerance=1e-4)
    ... def reweighting(regression, start, report):  # for a median without a penalty
    ...     design, y = np.c_[np.ones(50), regression.design], regression.response[:, 0]
    ...     roots = np.ones(50)
    ...     for _ in range(200):
    ...         theta = np.linalg.lstsq(design * roots[:, None], y * roots, rcond=None)[0]
    ...         roots = np.maximum(np.abs(y - design @ theta), 1e-9) ** -0.5
    ...     return theta[:1], theta[1:]
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> ck.RefitStage(ck.Data(y, z=X), loss=ck.Quantile()).solve(reweighting).solver
    'reweighting'
    """
    tolerance = number("tolerance", tolerance, below=1)
    features: Any = tuple(
        one_of("handles", each, get_args(Feature)) for each in as_several(handles)
    )
    if function is None:
        return partial(structured, tolerance=tolerance, handles=features)
    if not callable(function) or isinstance(function, type):
        raise ParameterError(
            f"structured marks a function, as in @ck.structured(tolerance=1e-4); got {function!r}."
        )
    try:
        setattr(function, _MARK, Contract(tolerance, features))
    except AttributeError:  # a bound method takes no attributes
        return structured(partial(function), tolerance=tolerance, handles=features)
    return function


def contract_of(function: Any) -> Contract | None:
    """Give that of a function that `structured` has marked, or else None."""
    if isinstance(function, partial) and not hasattr(function, _MARK):
        return contract_of(function.func)
    earlier = getattr(function, "cqrkit_tolerance", None)  # a solver stored with release 0.3.0
    return getattr(function, _MARK, earlier and Contract(earlier, ()))
