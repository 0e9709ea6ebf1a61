"""Each curve's penalty, and how the data choose it.

To first order, a fit with any loss is the least-squares fit to its scores. So the penalties are
chosen for that fit, the problem is solved again, and the scores are taken again.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ...atoms.losses import Loss
from ...atoms.splines import Spline
from ...data import Data
from ...errors import DataError
from ...support._stats import Array
from .._sample import neighbours_agree
from ._averaging import Belief, Term, updated_penalty
from ._clustered import design_effects
from ._design import with_ridge
from ._frame import Frame
from ._newton import Point
from ._priors import Kinds, contrasts, curve_kinds
from ._rows import Errors, Rows, on_used_levels

_PIECES = 20  # at 200 rows
_FEWEST_PIECES = 6
_MOST_PIECES = 200
_ROOM = 900  # for the pieces of all the curves together, when their number is chosen
_MOST_COEFFICIENTS = (3000, 4000)  # between these, as many as the rows; with fewer it takes minutes
_CROWDED = 0.7  # the share of its coefficients that a curve may use before it gets more
_ALIKE = 4.0  # standard errors of the correlation between neighbours
_WORTHWHILE = 0.98  # the errors' scale with more pieces, over that with fewer
_RIGID = 1e6  # a penalty, over the rows' weight, that is as good as infinite
_MOST_ROUNDS = 10
_ROUGH_TOLERANCE = 0.5  # of a fit that only guides the choice, in units of log likelihood
_FLAT_ODDS = 0.06
_COST = 0.35  # of a degree of freedom, in log likelihood: a plain average is a little too rough


@dataclass(frozen=True)
class Smoothness:
    """All that was chosen from the data, in terms that other rows and columns can share.

    Under squared error, each curve or smooth term has the penalty ``‖root @ c‖² / 2`` on its
    working coefficients. Another loss multiplies that by its mean curvature.
    """

    frame: Frame
    roots: tuple[Array, ...]
    errors: Errors
    row_weight: float  # of a typical row in that least-squares fit: 1, but for a fitted spread

    def for_data(self, data: Data) -> Self:
        """Give it for data that may lack some of the varying columns."""
        frame = self.frame
        if data.x_names == frame.x_names:
            return self
        kept = np.array([frame.x_names.index(name) for name in data.x_names], int)
        places = [0, *(kept + 1), *range(frame.n_curves, len(self.roots))]
        roots = tuple(self.roots[place] for place in places)
        return replace(self, frame=frame.on_columns(kept), roots=roots)

    def root(self, data: Data) -> Array:
        """Give the root of the whole penalty. The linear columns have none."""
        return np.hstack([self._root, np.zeros((len(self._root), len(data.z_names)))])

    @cached_property
    def _root(self) -> Array:
        return block_diag(*self.roots)

    def penalty(self, data: Data) -> Array:
        """Give the whole penalty's matrix."""
        penalty = np.zeros([self.frame.size + len(data.z_names)] * 2)
        for place, root in zip(self.frame.places, self.roots, strict=True):
            penalty[place, place] = root.T @ root
        return penalty

    def freedom(self, rows: Rows) -> Array:
        """Give the degrees of freedom of each curve, and then of each smooth term."""
        hat = np.linalg.solve(with_ridge(rows.gram + self.penalty(rows.data)), rows.gram)
        return np.array([hat.diagonal()[place].sum() for place in self.frame.places])

    def state(self) -> dict[str, Any]:
        """Give it as plain data."""
        return {
            "frame": self.frame.state(),
            "roots": self.roots,
            "errors": self.errors._asdict(),
            "row_weight": self.row_weight,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        return cls(
            Frame.from_state(state["frame"]),
            state["roots"],
            Errors(**state["errors"]),
            state["row_weight"],
        )


def choose_smoothness(
    data: Data, loss: Loss, spline: Spline, width: float | None, earlier: Smoothness | None = None
) -> tuple[Smoothness, Point]:
    """Give the smoothness, and a point near the solution.

    ``width`` fixes the rounding of a check loss. ``earlier`` was chosen for other row weights.
    """
    loss = on_used_levels(loss)
    if earlier is not None:
        return _settle(Rows.of(data, earlier.frame, loss), loss, spline, width, earlier.roots)
    pieces = first_pieces(data, spline)
    most = min(_most_pieces(data), len(data.y) // (4 * _count_curves(data)))
    may_grow = isinstance(spline.pieces, str) and isinstance(spline.roughness, str)
    best = None
    while True:
        rows = Rows.of(data, Frame.of(data, pieces, spline.cycle), loss)
        smoothness, point = _settle(rows, loss, spline, width, None)
        if best is None or smoothness.errors.scale < _WORTHWHILE * best[0].errors.scale:
            best = smoothness, point
        if not (may_grow and pieces < most and _needs_more_pieces(smoothness, rows, point, loss)):
            return best
        pieces = min(2 * pieces, most)


def first_pieces(data: Data, spline: Spline) -> int:
    """Give the number of pieces to start with, and refuse a model that is too large."""
    pieces = spline.pieces
    if isinstance(pieces, str):
        pieces = min(int(_PIECES * (len(data.y) / 200) ** 0.2), _most_pieces(data))
    limit = int(np.clip(len(data.y), *_MOST_COEFFICIENTS))
    if (size := _count_curves(data) * (pieces + 3) + len(data.z_names)) > limit:
        raise DataError(
            f"This spline model has {size:,} coefficients, over the limit of {limit:,} for "
            f"{len(data.y):,} rows; use fewer columns, or fewer pieces."
        )
    return pieces


def _count_curves(data: Data) -> int:
    return 1 + len(data.x_names) + len(data.smooth_names)


def _most_pieces(data: Data) -> int:
    return min(max(_ROOM // _count_curves(data), _FEWEST_PIECES), _MOST_PIECES)


def _needs_more_pieces(smoothness: Smoothness, rows: Rows, point: Point, loss: Loss) -> bool:
    """Whether a curve uses nearly all its coefficients, or has a wiggle too fine for them."""
    data, frame = rows.data, rows.frame
    values = [len(data.distinct)] * frame.n_curves + [len(np.unique(w)) for w in data.smooth.T]
    sizes = np.array([basis.size for basis in frame.bases])
    has_room = np.array(values) > sizes
    if smoothness.errors.scale <= rows.least_scale:
        return False
    if (has_room & (smoothness.freedom(rows) > _CROWDED * sizes)).any():
        return True
    if not has_room[0] or data.clusters is not None:  # a cluster's scores are alike anyway
        return False
    residuals = rows.residuals(point.coefficients)
    scores = rows.weights * rows.scores(residuals, point.offsets, loss, smoothness.errors)
    scores = np.c_[np.ones(len(scores)), data.x - frame.x_centres] * scores[:, None]
    return neighbours_agree(data, scores, _ALIKE)


def _settle(
    rows: Rows, loss: Loss, spline: Spline, width: float | None, roots: tuple[Array, ...] | None
) -> tuple[Smoothness, Point]:
    """Alternate the fit and the choice of penalties, until the residuals stop shrinking."""
    data, frame = rows.data, rows.frame
    chosen = isinstance(spline.roughness, str)
    fewest_rounds = (2 if roots is None else 1) + (data.clusters is not None)
    if roots is None:
        roots = _light_roots(frame, data) if chosen else _given_roots(frame, spline, data.n)
    smoothness = Smoothness(frame, roots, Errors(0, 0, 0, 0), rows.total_weight / data.n)
    terms = _terms(frame, spline) if chosen else []
    point = rows.start(smoothness.penalty(data), loss)
    for done in range(1, _MOST_ROUNDS + 1):
        penalty = smoothness.penalty(data)
        # Residuals are smaller than errors, by their leverage.
        inflation = 1 / np.sqrt(1 - rows.leverages(penalty))
        last = smoothness.errors
        # The first scores are taken at the start. A lightly penalised fit of a tail quantile would
        # chase single rows, and its scores would mislead.
        if done > 1:
            problem = rows.smooth_problem(loss, last, smoothness.root(data))
            point = problem.solve(point, _ROUGH_TOLERANCE * last.curvature * last.variance).point
        residuals = rows.residuals(point.coefficients)
        errors = rows.errors(inflation * residuals, loss, width)
        if terms:
            scores = rows.scores(residuals, point.offsets, loss, errors)
            roots = _chosen_roots(rows, point, scores, penalty, terms, errors.variance)
        smoothness = replace(smoothness, roots=roots, errors=errors)
        if done >= fewest_rounds and errors.scale > 0.7 * last.scale:
            break
    return smoothness, point


def _chosen_roots(
    rows: Rows, point: Point, scores: Array, penalty: Array, terms: list[Term], variance: float
) -> tuple[Array, ...]:
    """Choose the penalties for the least-squares fit to the fitted values plus the scores."""
    moment = rows.gram @ point.coefficients + rows.design.transposed_times(rows.weights * scores)
    unit = max(float(rows.data.units[1][-1]), np.sqrt(variance))
    belief = Belief(_FLAT_ODDS, _COST, largest=30.0)
    groups = [(terms, 1.0)]
    if rows.data.clusters is not None:  # each curve then has a noise of its own
        effects = design_effects(rows, scores, penalty)
        groups = [([term], effect) for term, effect in zip(terms, effects, strict=True)]
    for some, effect in groups:
        noise = effect * variance / unit**2
        arrays = rows.gram / noise, moment / (noise * unit), penalty / noise
        penalty = noise * updated_penalty(*arrays, some, rows.total_weight / noise, belief)
    return tuple(_root(term, penalty) for term in terms)


def _root(term: Term, penalty: Array) -> Array:
    """Give a root of the term's penalty that leaves all but its contrasts exactly free."""
    values, vectors = np.linalg.eigh(term.own_penalty(penalty))
    return (vectors * np.sqrt(np.maximum(values, 0))).T @ term.contrasts


def _terms(frame: Frame, spline: Spline) -> list[Term]:
    of_the_index = None
    terms = []
    for curve, (basis, place) in enumerate(zip(frame.bases, frame.places, strict=True)):
        if not isinstance(spline.order, str):
            sizes, penalised = basis.roughness(spline.order)
            # The unit of roughness is about that of one wave across the whole range.
            kinds = Kinds(np.diag(np.pi**spline.order / sizes)[None], np.zeros(1))
        else:
            penalised = contrasts(basis.size)
            of_the_index = of_the_index or curve_kinds(frame.basis)
            kinds = of_the_index if curve < frame.n_curves else curve_kinds(basis)
        terms.append(Term(place, penalised @ frame.to_splines(curve), kinds))
    return terms


def _given_roots(frame: Frame, spline: Spline, n: float) -> tuple[Array, ...]:
    order = 2 if isinstance(spline.order, str) else spline.order
    roots = []
    for curve, basis in enumerate(frame.bases):
        sizes, directions = basis.roughness(order)
        strengths = np.sqrt(n * np.minimum(float(spline.roughness) * sizes**2, _RIGID))
        roots.append(strengths[:, None] * directions @ frame.to_splines(curve))
    return tuple(roots)


def _light_roots(frame: Frame, data: Data) -> tuple[Array, ...]:
    """Give the penalties to start from: each second difference counts as much as one row."""
    roots = []
    for curve, basis in enumerate(frame.bases):
        bends = np.diff(np.eye(basis.size), 2, axis=0)
        root = np.vstack([bends, 0.03 * contrasts(basis.size)]) @ frame.to_splines(curve)
        roots.append(root * np.sqrt(min(data.counts.mean(), 1)))
    return tuple(roots)
