"""A random intercept or slope for each group."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._stats import Array
from ..support._types import Column
from .effect import Effect

__all__ = ["Random"]


class Random(Effect):
    """An effect for each group, from one normal distribution. It is ``re()`` in a formula.

    The data choose its standard deviation, which ``group_sd_`` and the summary give. A group
    that the fit never saw has the effect 0, and its predicted quantiles lie further apart.

    Parameters
    ----------
    column : str or int
        Of labels: text, categories, numbers or dates.
    by : str or int, optional
        A column that multiplies the effect, which is then a random slope. It has mean 0, so give
        that column a linear coefficient too.
    name : str, optional
        Its name in ``effect_names_``; by default ``re(column)`` or ``re(column, by=x)``.

    Notes
    -----
    The effects of the same groups, such as an intercept and a slope, have a full covariance, which
    ``group_cov_`` gives. The intercept's standard deviation is that at the mean of ``by``. In a
    formula, ``re(a:b)`` has a group for each pair of labels, and ``re(a/b)`` is ``re(a) +
    re(a:b)``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> rng = np.random.default_rng(0)
    >>> school, z = np.arange(4000) % 400, rng.normal(size=4000)
    >>> y = z + 2 * rng.normal(size=400)[school] + rng.normal(size=4000)
    >>> model = ck.fit("y ~ z + re(school)", {"y": y, "z": z, "school": school})
    >>> round(model.group_sd_["re(school)"])
    2
    """

    is_random = True

    # A stored model holds its attributes, so their names are part of the stored format.
    groups_: Array  # the rising labels or their codes, once it is prepared

    def __init__(
        self, column: Column, *, by: Column | None = None, name: str | None = None
    ) -> None:
        super().__init__(column, by=by, name=name)

    def prepare(self, *values: Array) -> None:
        self.groups_ = np.unique(values[0])

    def basis(self, *values: Array) -> sparse.csr_array:
        (labels,) = values
        places = np.minimum(self.groups_.searchsorted(labels), len(self.groups_) - 1)
        entries = 1.0 * (self.groups_[places] == labels), places, np.arange(len(labels) + 1)
        return sparse.csr_array(entries, (len(labels), len(self.groups_)))

    # The rest serves the package itself, and is not part of the API.

    def __init_subclass__(cls) -> None:
        if own := {"basis", "roughness", "penalty", "constraints"} & vars(cls).keys():
            raise ParameterError(
                f"A subclass of Random cannot define {min(own)}; subclass Effect instead."
            )

    def formula_name(self) -> str:
        return "re"

    def has_basis_of(self, other: Effect) -> bool:
        return isinstance(other, Random)

    def shown_points(self, count: int, *values: Array) -> list[Array]:
        return [self.groups_]
