"""The model with every curve as an unpenalised spline, in which the tests are made."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..data import Data
from ..effects._design import LINEAR, Design, columns_of, combination
from ..errors import DataError
from ..model._fit import Fit
from ..stages._refusals import refuse
from ..support._algebra import pseudo_inverse
from ..support._stats import Array, quantile

_ROWS_PER_COLUMN = 4
_MOST_COLUMNS = 600
_SIZE_WITHOUT_INDEX = 10


def clusters_of(fitted: Fit) -> Array | None:
    """The fit's own clusters, or else the largest sets of rows that random effects tie together."""
    data, effects = fitted.data, fitted.effects
    if data.clusters is not None or not effects.random:
        return data.clusters
    codes = [
        np.unique(fitted.columns_of(name)[0][0], return_inverse=True)[1] for name in effects.random
    ]
    nodes = np.array(codes) + len(data.y) * np.arange(len(codes))[:, None]
    links = np.ones(nodes.size), (np.tile(nodes[0], len(nodes)), nodes.ravel())
    found = connected_components(sparse.coo_array(links, (nodes.size, nodes.size)), directed=False)
    clusters = np.unique(found[1][nodes[0]], return_inverse=True)[1]
    refuse({"crossed groups": not clusters.any(), "groups as clusters": True})
    return data.renumbered(clusters)


class PlainModel:
    """It lacks a fit's random effects and dropped curves, and has as many knots as it needs."""

    def __init__(self, fitted: Fit, data: Data) -> None:
        self.data = data
        self.effects = effects = fitted.effects.without([*fitted.dropped, *fitted.effects.random])
        size = _SIZE_WITHOUT_INDEX
        if data.has_index:
            size = 3 + int(np.ceil(data.bulk_span / fitted.resolution))
        room = min((len(data.y) - len(data.z_names)) // _ROWS_PER_COLUMN, _MOST_COLUMNS)
        plain = effects.as_regression_splines(
            min(size, room // (len(effects) + (effects.baseline is None))),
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
        """The design's products with a column, under the rows' weights."""
        return self.matrix.transposed_times(self.data.weights * values)

    def projected(self, values: Array) -> Array:
        """The least-squares fit to a column."""
        return self.matrix @ (self.inverse @ self.moments(values))

    def null_inverse(self, names: Sequence[str], gram: Array) -> tuple[Array, int]:
        """Invert cross-products within the model in which some effects are constant, with a rank.

        The hypothesis concerns the user's effects: the baseline, say, is the curve at ``x = 0``.
        """
        design, data = self.design, self.data
        null, size = np.eye(len(gram)), design.places[LINEAR].start  # columns that span that model
        for name in names:
            term, own = design.terms[name], design.places[name]
            null[own, :size] = -design.to_user[own, :size] * term.scale
            null[own, own] = 0
            constant: Array | None = np.ones(term.size)  # B-splines sum to 1
            if name not in self.effects.index_curves:
                columns = term.columns(columns_of(term.effect, data, data.predictors())[0])
                constant = combination(columns, np.ones(len(columns)))
            if constant is not None:
                null[own, own.start] = constant
        # Where a column is 0 throughout, its products with the splines cancel but for rounding.
        lengths = (null * (self.gram @ null)).sum(axis=0)
        null = null[:, lengths > 1e-12 * self.gram.diagonal() @ null**2]
        inverse, rank = pseudo_inverse(null.T @ gram @ null)
        return null @ inverse @ null.T, rank
