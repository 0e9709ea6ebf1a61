"""The two simulated designs of Kai, Li and Zou (2011, Section 5)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, toeplitz

from .support._arguments import generator, invalid_distribution, one_of, whole_number
from .support._columns import read_vector
from .support._stats import Array
from .support._types import ErrorLaw, Seed, Table

__all__ = ["ERRORS", "EXAMPLE1", "EXAMPLE2", "make_example1", "make_example2"]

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


@dataclass(frozen=True)
class Design:
    """The truth behind ``y = sin(6πu) x1 + sin(2πu) x2 + z'β + ε``, with ``u`` uniform on [0, 1].

    Attributes
    ----------
    name : str
    beta : ndarray of shape (p,)
    z_moments : ndarray of shape (p, p)
        ``E(zz')``, the matrix of the generalised mean squared error.

    Examples
    --------
    >>> import cqrkit as ck
    >>> ck.datasets.EXAMPLE1.beta
    array([2. , 1. , 0.5])
    """

    name: str
    _beta: tuple[float, ...] = field(repr=False)
    _correlation: Array = field(repr=False, compare=False)  # of x and the normal columns of z
    _chances: tuple[float, ...] = field(repr=False)  # of the Bernoulli columns, which come last

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return np.array(self._beta, dtype=float)

    @property
    def z_moments(self) -> Array:
        """``E(zz')``."""
        p = np.array(self._chances)
        return block_diag(self._correlation[2:, 2:], np.outer(p, p) + np.diag(p * (1 - p)))

    def varying_coef(self, u: Table) -> Array:
        """Give ``α(u) = (sin 6πu, sin 2πu)``, as (m, 2). The baseline is 0."""
        return np.sin(read_vector(u, "u").values * [6 * np.pi, 2 * np.pi])

    def sample(
        self, n: int = 200, errors: str | ErrorLaw = "normal", random_state: Seed = 0
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Draw ``(X, y)``, as `make_example1` does."""
        n, rng = whole_number("n", n, 1), generator(random_state)
        u = rng.uniform(size=n)
        root = np.linalg.cholesky(self._correlation)
        normal = rng.normal(size=(n, len(root))) @ root.T
        x = normal[:, :2]
        z = np.hstack([normal[:, 2:], rng.uniform(size=(n, len(self._chances))) < self._chances])
        y = (self.varying_coef(u) * x).sum(axis=1) + z @ self.beta + _noise(errors, rng, n)
        names = ["u", "x1", "x2", *(f"z{j + 1}" for j in range(z.shape[1]))]
        return pd.DataFrame(np.column_stack([u, x, z]), columns=names), pd.Series(y, name="y")


EXAMPLE1 = Design("example1", (2, 1, 0.5), toeplitz([1, 2 / 3, 2 / 3, 2 / 3]), (0.4,))
"""The `Design` of `make_example1`."""

EXAMPLE2 = Design("example2", (3, 1.5, 0, 0, 2, 0, 0, 0), toeplitz(0.5 ** np.arange(10)), ())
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
