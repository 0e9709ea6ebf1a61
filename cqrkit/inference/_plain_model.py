"""The model with every curve as an unpenalised spline, in which an effect's constancy is tested."""

import numpy as np

from ..data import Data
from ..effects._design import Design
from ..effects._list import Effects
from ..errors import DataError
from ..smoothers._smoother import Smoother
from ..support._algebra import pseudo_inverse
from ..support._stats import Array, quantile

_ROWS_PER_COLUMN = 4
_MOST_COLUMNS = 600
_SIZE_WITHOUT_INDEX = 10


class PlainModel:
    """Its splines have knots at quantiles, as close as the smoother needs."""

    def __init__(self, data: Data, smoother: Smoother | None) -> None:
        self.data = data
        effects = Effects.of(data) if smoother is None else smoother.effects_of(data)
        effects.refuse_random(
            "This test",
            "it fits every effect without a penalty. For the test, give the groups as clusters= "
            "in place of the random effect.",
        )
        size = _SIZE_WITHOUT_INDEX
        if smoother is not None and data.has_index:
            size = 3 + int(np.ceil(data.bulk_span / smoother.resolution(data)))
        room = min((len(data.y) - len(data.z_names)) // _ROWS_PER_COLUMN, _MOST_COLUMNS)
        plain = effects.as_regression_splines(
            min(size, room // len(effects)),
            lambda values, levels: quantile(values, levels, data.weights),
        )
        self.design = Design.of(plain, data)
        self.matrix = self.design.matrix(data)
        self.gram = self.matrix.gram(data.weights)
        self.inverse, self.rank = pseudo_inverse(self.gram)
        if data.n - self.rank < 1:
            raise DataError(
                f"constancy_test needs over {self.rank} rows here and has {data.n:g}, counting "
                "their weights; use more rows or fewer columns."
            )

    def moments(self, values: Array) -> Array:
        """Give the design's products with a column, under the rows' weights."""
        return self.matrix.transposed_times(self.data.weights * values)

    def projected(self, values: Array) -> Array:
        """Give the least-squares fit to a column."""
        return self.matrix @ (self.inverse @ self.moments(values))

    def null_inverse(self, place: int, gram: Array) -> tuple[Array, int]:
        """Invert cross-products within the model in which one effect is constant; give its rank."""
        null = self._null(place)
        inverse, rank = pseudo_inverse(null.T @ gram @ null)
        return null @ inverse @ null.T, rank

    def _null(self, place: int) -> Array:
        """Give the map from the smaller model's coefficients to the full one's working ones.

        The hypothesis concerns the user's effect: the baseline, say, is the curve at ``x = 0``.
        """
        design, own = self.design, self.design.places[place]
        null = np.eye(len(self.gram))
        to_user = design.to_user(self.data)[own, : design.size]
        null[own, : design.size] = -to_user * design.terms[place].scale
        null[own, own] = 0
        if (constant := design.constant_of(place, self.data)) is not None:
            null[own, own.start] = constant
        # Where a column is 0 throughout, its products with the splines cancel but for rounding.
        lengths = (null * (self.gram @ null)).sum(axis=0)
        return null[:, lengths > 1e-12 * self.gram.diagonal() @ null**2]
