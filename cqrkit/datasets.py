"""Simulated designs: the two of Kai, Li and Zou (2011, Section 5), and the user's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sized
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, toeplitz

from .errors import ParameterError
from .support._arguments import (
    generator,
    instance,
    invalid_distribution,
    listing,
    one_of,
    vector,
    whole_number,
)
from .support._columns import read_vector
from .support._stats import Array
from .support._types import ErrorLaw, Seed, Table

__all__ = ["ERRORS", "EXAMPLE1", "EXAMPLE2", "Design", "make_example1", "make_example2"]

_LAWS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "logistic": lambda rng, n: rng.logistic(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(size=n),
    "t3": lambda rng, n: rng.standard_t(3, size=n),
    "mixture": lambda rng, n: rng.normal(size=n) * np.where(rng.uniform(size=n) < 0.1, 10, 1),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
}

ERRORS = tuple(_LAWS)
"""The names of the paper's six error laws."""

_MOMENT_ROWS = 100_000  # in the sample from which z_moments is estimated
_Sampler: TypeAlias = Callable[..., tuple[Table, Table]]


class Design:
    """A way to draw samples, and the truth behind them, for `cqrkit.studies.run_study`.

    Parameters
    ----------
    name : str
    sampler : callable
        ``sampler(n, rng, errors)`` gives ``(X, y)`` with ``n`` rows and any columns. It draws
        from the NumPy Generator ``rng``, and ``errors`` holds ``n`` draws from the study's error
        law. A ``sampler(n, rng)`` draws its own errors.
    beta : dict or array_like
        The true linear coefficients, by their columns' names. Those of an array are called
        ``z1, z2, …``, and follow the order of an estimator's ``coef_``.
    varying_coef : callable, optional
        Gives the true curves at ``m`` index values, as an array of shape (m, d), in the order of
        an estimator's ``varying_coef(u)``. Without it no curve is scored.
    grid : array_like, optional
        The index values at which the curves are scored; by default 200 from 0 to 1.
    z_moments : array_like of shape (p, p), optional
        ``E(zz')``, the matrix of the generalised mean squared error. By default it is estimated
        from the columns that ``beta`` names, in a sample of 100,000 rows.

    Attributes
    ----------
    name, beta, grid, z_moments
    linear_names : list of str

    Examples
    --------
    >>> import cqrkit as ck
    >>> import pandas as pd
    >>> def sampler(n, rng, errors):
    ...     X = pd.DataFrame({"dose": rng.uniform(1, 3, n)})
    ...     return X, 2 * X.dose + X.dose * errors
    >>> design = ck.datasets.Design("fan", sampler, {"dose": 2})
    >>> X, y = design.sample(50, "t3")
    >>> X.shape, design.beta
    ((50, 1), array([2.]))
    """

    # These defaults also serve a subclass that has its own constructor.
    grid: Array = np.linspace(0, 1, 200)
    takes_errors = True
    given_names: list[str] | None = None

    def __init__(
        self,
        name: str,
        sampler: _Sampler,
        beta: Mapping[str, float] | ArrayLike,
        *,
        varying_coef: Callable[[Array], ArrayLike] | None = None,
        grid: ArrayLike | None = None,
        z_moments: ArrayLike | None = None,
    ) -> None:
        self.name = instance("name", name, str, '"my design"')
        self._sampler = sampler
        self.takes_errors = _takes_errors(sampler)
        by_name = dict(beta.items()) if isinstance(beta, Mapping | pd.Series) else None
        self._beta = _numbers("beta", beta if by_name is None else list(by_name.values()))
        self.given_names = None if by_name is None else [*map(str, by_name)]
        if "ase" in self.linear_names:
            raise ParameterError("A study keeps the name 'ase' for the curves; rename that column.")
        self.grid = self.grid.copy() if grid is None else _numbers("grid", grid)
        if not len(self.grid):
            raise ParameterError("grid is empty; give the index values at which to score curves.")
        if not (varying_coef is None or callable(varying_coef)):
            raise ParameterError("varying_coef must be a function of the index values, or None.")
        self._curves = varying_coef
        self._z_moments = None if z_moments is None else _square(z_moments, len(self._beta))

    def __repr__(self) -> str:
        return f"Design(name={self.name!r})"

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self._beta.copy()

    @property
    def linear_names(self) -> list[str]:
        """The linear columns' names."""
        return list(self.given_names or (f"z{j + 1}" for j in range(len(self.beta))))

    @property
    def z_moments(self) -> Array:
        """``E(zz')``."""
        if self._z_moments is None:
            X = self.sample(_MOMENT_ROWS)[0]
            columns = {str(name): name for name in getattr(X, "columns", ())}
            if absent := [name for name in self.linear_names if name not in columns]:
                raise ParameterError(
                    f"The samples have no column {listing(absent)}; give the Design its beta by "
                    "the columns' names, or its z_moments."
                )
            z = np.asarray(X[[columns[name] for name in self.linear_names]], float)
            self._z_moments = z.T @ z / len(z)
        return self._z_moments.copy()

    def varying_coef(self, u: Table) -> Array:
        """Give the true curves, as an array of shape (m, d)."""
        points = read_vector(u, "u").values[:, 0]
        if self._curves is None:
            return np.empty((len(points), 0))
        curves = np.asarray(self._curves(points.copy()), float)
        curves = curves[:, None] if curves.ndim == 1 else curves
        if curves.ndim != 2 or len(curves) != len(points) or not np.isfinite(curves).all():
            raise ParameterError(
                f"varying_coef must give a row of finite numbers for each of {len(points)} index "
                f"values, as from np.column_stack; it gave the shape {curves.shape}."
            )
        return curves

    def sample(
        self, n: int = 200, errors: str | ErrorLaw = "normal", random_state: Seed = 0
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Draw ``(X, y)``. The arguments are those of `make_example1`."""
        n = whole_number("n", n, 1)
        rng = generator(random_state)
        # The errors have a stream of their own, so that one seed gives one X under every law.
        noise = [_noise(errors, rng.spawn(1)[0], n)] if self.takes_errors else []
        drawn: Any = self._sampler(n, rng, *noise)
        is_pair = isinstance(drawn, tuple | list) and len(drawn) == 2
        if not (is_pair and all(np.shape(part)[:1] == (n,) for part in drawn)):
            raise ParameterError(
                f"The sampler of {self.name!r} must give (X, y), with n rows each."
            )
        return drawn[0], drawn[1]


def _takes_errors(sampler: Any) -> bool:
    for count in (3, 2):
        with suppress(TypeError, ValueError):
            inspect.signature(sampler).bind(*[None] * count)
            return count == 3
    raise ParameterError("sampler must be a function of (n, rng, errors), or of (n, rng).")


def _numbers(name: str, given: Any) -> Array:
    numbers = vector(given)
    is_empty = isinstance(given, Sized) and not len(given)
    if not (np.isfinite(numbers).all() and (len(numbers) or is_empty)):
        raise ParameterError(f"{name} must be a vector of finite numbers; got {given!r}.")
    return numbers


def _square(given: Any, size: int) -> Array:
    with suppress(TypeError, ValueError):
        matrix = np.array(given, float)
        if matrix.shape == (size, size) and np.isfinite(matrix).all():
            return matrix
    raise ParameterError(f"z_moments must be {size} by {size}, to match beta, and be finite.")


class _PapersDesign(Design):
    """``y = sin(6πu) x1 + sin(2πu) x2 + z'β + ε``, with ``u`` uniform on [0, 1].

    ``correlation`` is that of ``x`` and the normal columns of ``z``. ``chances`` are those of the
    Bernoulli columns, which come last.
    """

    def __init__(
        self, name: str, beta: list[float], correlation: Array, chances: list[float]
    ) -> None:
        self._root = np.linalg.cholesky(correlation)
        self._chances = p = np.array(chances)
        moments = block_diag(correlation[2:, 2:], np.outer(p, p) + np.diag(p * (1 - p)))
        super().__init__(name, self._draw, beta, varying_coef=_sines, z_moments=moments)

    def __reduce__(self) -> str:
        """Stay one object when copied or pickled, so that it still equals ``EXAMPLE1``."""
        return self.name.upper()

    def sample(
        self, n: int = 200, errors: str | ErrorLaw = "normal", random_state: Seed = 0
    ) -> tuple[pd.DataFrame, pd.Series]:
        # Stored studies rest on this order of draws: the errors follow X in the same stream.
        return self._draw(whole_number("n", n, 1), generator(random_state), errors)

    def _draw(self, n: int, rng: np.random.Generator, law: Any) -> tuple[pd.DataFrame, pd.Series]:
        u = rng.uniform(size=n)
        normal = rng.normal(size=(n, len(self._root))) @ self._root.T
        x = normal[:, :2]
        z = np.hstack([normal[:, 2:], rng.uniform(size=(n, len(self._chances))) < self._chances])
        y = (_sines(u) * x).sum(axis=1) + z @ self.beta + _noise(law, rng, n)
        names = ["u", "x1", "x2", *self.linear_names]
        return pd.DataFrame(np.column_stack([u, x, z]), columns=names), pd.Series(y, name="y")


def _sines(u: Array) -> Array:
    return np.sin(u[:, None] * [6 * np.pi, 2 * np.pi])


EXAMPLE1 = _PapersDesign("example1", [2, 1, 0.5], toeplitz([1, 2 / 3, 2 / 3, 2 / 3]), [0.4])
"""The `Design` of `make_example1`."""

EXAMPLE2 = _PapersDesign("example2", [3, 1.5, 0, 0, 2, 0, 0, 0], toeplitz(0.5 ** np.arange(10)), [])
"""The `Design` of `make_example2`."""


def make_example1(
    n: int = 200, errors: str | ErrorLaw = "normal", random_state: Seed = 0
) -> tuple[pd.DataFrame, pd.Series]:
    """Draw from ``y = sin(6πu) x1 + sin(2πu) x2 + 2 z1 + z2 + 0.5 z3 + ε``.

    ``x1, x2, z1, z2`` are standard normal with correlation 2/3, ``z3`` is 1 with probability 0.4,
    and ``u`` is uniform on [0, 1]. `EXAMPLE1` holds the true coefficients.

    Parameters
    ----------
    n : int, default 200
    errors : str or distribution, default "normal"
        ``"normal"``, ``"logistic"``, ``"cauchy"``, ``"t3"`` or ``"lognormal"``, each standard and
        none centred or rescaled; ``"mixture"``, which is ``0.9 N(0, 1) + 0.1 N(0, 10²)``; or a
        SciPy distribution.
    random_state : int or Generator, default 0
        One seed gives the same ``X`` for every error law.

    Returns
    -------
    X : DataFrame with the columns ``u, x1, x2, z1, z2, z3``
    y : Series

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=50, errors="t3")
    >>> list(X.columns), len(y)
    (['u', 'x1', 'x2', 'z1', 'z2', 'z3'], 50)
    """
    return EXAMPLE1.sample(n, errors, random_state)


def make_example2(
    n: int = 200, errors: str | ErrorLaw = "normal", random_state: Seed = 0
) -> tuple[pd.DataFrame, pd.Series]:
    """Draw from ``y = sin(6πu) x1 + sin(2πu) x2 + 3 z1 + 1.5 z2 + 2 z5 + ε``.

    ``x1, x2, z1, …, z8`` are standard normal with correlation ``0.5^|i − j|``. The arguments and
    results are those of `make_example1`. `EXAMPLE2` holds the true coefficients.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=50)
    >>> X.shape
    (50, 11)
    """
    return EXAMPLE2.sample(n, errors, random_state)


def _noise(errors: Any, rng: np.random.Generator, n: int) -> Array:
    """Draw from a named law, or through either of SciPy's interfaces."""
    if not (hasattr(errors, "rvs") or hasattr(errors, "icdf")):
        return _LAWS[one_of("errors", errors, ERRORS, "a SciPy distribution")](rng, n)
    try:
        classic = hasattr(errors, "rvs")
        noise = errors.rvs(size=n, random_state=rng) if classic else errors.sample(n, rng=rng)
    except (TypeError, ValueError) as error:
        raise invalid_distribution() from error
    if np.shape(noise) != (n,) or not np.isfinite(noise).all():
        raise invalid_distribution()
    return noise
