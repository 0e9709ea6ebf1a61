"""How many pieces the curves and surfaces get, and which effects need a larger basis.

Effects of the same columns get the same number, so that they can share a basis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..atoms.splines import Spline
from ..data import Data
from ..effects._bsplines import phases
from ..effects._design import LINEAR, Pieces, columns_of
from ..effects._list import Effects
from ..effects.curve import Curve
from ..effects.effect import Effect
from ..effects.surface import Surface
from ..support._stats import Array, neighbours_agree, thin
from ._rows import Noise, Point, WorkingRows

_FEWEST_PIECES = 6  # of each of very many curves
_MOST_PIECES = 200  # that are chosen unasked: time grows with the cube of the coefficients
_ROOM = 900  # for the pieces of all the curves together, or the cells of all the surfaces
_MOST_ALONG_SURFACE = 24  # pieces, that are chosen unasked
_CROWDED = 0.7  # the share of its coefficients that an effect may use before it gets more
_ALIKE = 4.0  # standard errors of the correlation between neighbours
_MOST_PAIRED = 20_000  # points of a surface, among which neighbours are found


def first_pieces(data: Data, effects: Effects, spline: Spline) -> Pieces:
    """The number of pieces to start with."""
    pieces = spline.pieces
    if isinstance(pieces, str):
        pieces = min(Spline.usual_pieces(len(data.y)), _most_pieces(effects))
    along = Surface.usual_pieces(len(data.y))
    splines = (each for each in effects.values() if isinstance(each, Curve | Surface))
    return {each.columns: pieces if isinstance(each, Curve) else along for each in splines}


def _count(effects: Effects) -> int:
    return len(effects) + (effects.baseline is None)


def _most_pieces(effects: Effects) -> int:
    return min(max(_ROOM // _count(effects), _FEWEST_PIECES), _MOST_PIECES)


def more_pieces(pieces: Pieces, coarse: Sequence[Effect], data: Data, effects: Effects) -> Pieces:
    """Double the pieces of those of some effects that choose their own, while there is room."""
    rows, surfaces = len(data.y) / 4, sum(isinstance(each, Surface) for each in effects.values())
    finer = {}
    for effect in (each for each in coarse if each.chooses_pieces):
        most = min(_most_pieces(effects), int(rows / _count(effects)))
        if isinstance(effect, Surface):
            most = min(_MOST_ALONG_SURFACE, int(np.sqrt(min(rows, _ROOM) / surfaces)))
        if pieces[effect.columns] < most:
            finer[effect.columns] = min(2 * pieces[effect.columns], most)
    return finer


def too_coarse(rows: WorkingRows, point: Point, noise: Noise, edf: dict[str, float]) -> list[str]:
    """Name the effects that use nearly all their coefficients, or that miss a fine wiggle."""
    data, design, predictors = rows.data, rows.design, rows.data.predictors()
    if noise.scale <= rows.least_scale:
        return []
    scores = rows.weights * rows.scores(rows.residuals(point), point.offsets, noise)
    found = []
    for name, term in design.terms.items():
        effect = term.effect
        if name == LINEAR or not effect.periods or effect.has_fixed_roughness:
            continue
        values = [
            own if period is None else phases(own, period, column)
            for own, (column, period) in zip(
                columns_of(effect, data, predictors)[0], effect.periods.items(), strict=True
            )
        ]
        products = scores * design.multiplier(name, data, predictors)
        # A centred effect has handed some degrees of freedom to other terms.
        size = len(term.to_basis)
        is_crowded = edf[name] + size - term.size > _CROWDED * size
        if np.prod([len(np.unique(each)) for each in values], dtype=float) > size and (
            (is_crowded and effect.defines_method("roughness"))
            or (
                data.clusters is None and _neighbours_agree(values, products)
            )  # as a cluster's would
        ):
            found.append(name)
    return found


def _neighbours_agree(values: Sequence[Array], scores: Array) -> bool:
    """Whether neighbours in one or several columns have clearly alike scores."""
    if len(values) == 1:
        return neighbours_agree(values[0], scores[:, None], _ALIKE)
    ranks = np.transpose([np.unique(each, return_inverse=True)[1] for each in values])
    order = thin(np.lexsort(ranks.T), _MOST_PAIRED)
    points, cells = np.unique(ranks[order] / ranks.max(axis=0), axis=0, return_inverse=True)
    pairs = np.unique(np.sort(KDTree(points).query(points, 2)[1], axis=1), axis=0)
    products = np.bincount(cells, scores[order])[pairs].prod(axis=1)
    return bool(products.sum() > _ALIKE * np.linalg.norm(products))
