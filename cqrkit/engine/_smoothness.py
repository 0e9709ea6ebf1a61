"""Each effect's penalty, and how the data choose it.

To first order, a fit with any loss is the least-squares fit to its scores. So the penalties are
chosen for that fit, the coefficients move to it, and the scores are taken again.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._design import Design
from ..effects._identified import require_identified
from ..effects._list import Effects
from ..effects.curve import Curve
from ..problems._groups import Eliminated
from ..smoothers._sample import neighbours_agree
from ..support._algebra import block_diag
from ..support._stats import Array
from ._averaging import Belief, updated_penalty
from ._group_variances import GroupVariance, group_variances
from ._working import Noise, Point, WorkingRows, on_used_levels

_FEWEST_PIECES = 6  # of each of very many curves
_MOST_PIECES = 200  # that are chosen unasked: time grows with the cube of the coefficients
_ROOM = 900  # for the pieces of all the curves together, when their number is chosen
_CROWDED = 0.7  # the share of its coefficients that a curve may use before it gets more
_ALIKE = 4.0  # standard errors of the correlation between neighbours
_WORTHWHILE = 0.98  # the errors' scale with more pieces, over that with fewer
_MOST_ROUNDS = 10  # which only data without noise reach
_SHRINKING = 0.7  # the errors' scale over that of the last round, below which another round follows
_STEADY = 0.01  # with random effects, the change in that scale above which another round follows
_FLAT_ODDS = 0.06  # that an effect is flat; without that chance, an idle curve follows the noise
_COST = 0.35  # of a degree of freedom, in log likelihood: a plain average is a little too rough
_LARGEST = 30.0  # variance of one effect, over the mean square of the whole fit

# The bands' penalty is this many times weaker than the chosen one. Noise can hide a bend, and bands
# at the chosen penalty then miss it: they hold the whole curve in 89% of samples, not 95%.
_UNDERSMOOTHING = 6.0


@dataclass(frozen=True)
class Smoothness:
    """All that was chosen from the data, in terms that other rows and columns can share.

    Under squared error, each term has the penalty ``‖root @ c‖² / 2`` on its working coefficients.
    Another loss multiplies that by its mean curvature.
    """

    design: Design
    roots: tuple[Array, ...]
    noise: Noise
    row_weight: float  # of a typical row in that least-squares fit: 1, but for a fitted spread
    groups: tuple[GroupVariance, ...] = ()  # for each random effect

    @property
    def ridges(self) -> Array:
        """The penalty of each random effect."""
        return np.array([each.ridge for each in self.groups])

    def rows(self, data: Data, loss: Loss) -> WorkingRows:
        """Give some rows as a loss sees them."""
        return WorkingRows.of(data, self.design, loss, self.ridges)

    def for_data(self, data: Data) -> Self:
        """Give it for data that may lack some of the varying columns."""
        if data.x_names == self.design.x_names:
            return self
        roots = tuple(self.roots[place] for place in self.design.kept_for(data))
        return replace(self, design=self.design.for_data(data), roots=roots)

    def for_bands(self) -> Self:
        """Give the weaker penalties of the fit on which bands are centred."""
        return replace(self, roots=tuple(map(self.weakened, self.roots)))

    @staticmethod
    def weakened(root: Array) -> Array:
        """Do so for the root of one penalty."""
        return root / np.sqrt(_UNDERSMOOTHING)

    def root(self, data: Data) -> Array:
        """Give the root of the whole penalty. The linear columns have none."""
        return _whole_root(self.roots, data)

    def penalty(self, data: Data) -> Array:
        """Give the whole penalty's matrix."""
        return _penalty(self.design, self.roots, data)

    def freedom(self, rows: WorkingRows) -> Array:
        """Give the degrees of freedom of each term."""
        inverse = rows.inverse(self.penalty(rows.data))
        shares, of_groups = np.sum(inverse * rows.gram, axis=1), rows.reduced.freedom(inverse)
        freedom = np.array([shares[place].sum() for place in self.design.places])
        for place, own in self.design.group_places.items():
            freedom[place] = of_groups[own].sum()
        return freedom


def choose_smoothness(
    data: Data,
    loss: Loss,
    effects: Effects,
    spline: Spline,
    width: float | None = None,
    earlier: Smoothness | None = None,
) -> tuple[Smoothness, Point]:
    """Give the smoothness, and a point near the solution.

    ``width`` fixes the rounding of a check loss. ``earlier`` was chosen for other row weights.
    """
    loss = on_used_levels(loss)
    if earlier is not None:
        return _settle(earlier.rows(data, loss), width, earlier)
    pieces = first_pieces(data, effects, spline)
    most = min(_most_pieces(effects), len(data.y) // (4 * len(effects)))
    best = None
    while True:
        rows = WorkingRows.of(data, Design.of(effects, data, pieces), loss)
        require_identified(rows.design, data, rows.gram)
        smoothness, point = _settle(rows, width, None)
        if best is None or smoothness.noise.scale < _WORTHWHILE * best[0].noise.scale:
            best = smoothness, point
        may_grow = spline.pieces == "auto" and pieces < most
        rows = rows.with_ridges(smoothness.ridges)
        if not (may_grow and _needs_more_pieces(smoothness, rows, point)):
            return best
        pieces = min(2 * pieces, most)


def first_pieces(data: Data, effects: Effects, spline: Spline) -> int:
    """Give the number of pieces to start with."""
    if isinstance(spline.pieces, str):
        return min(Spline.usual_pieces(len(data.y)), _most_pieces(effects))
    return spline.pieces


def _most_pieces(effects: Effects) -> int:
    return min(max(_ROOM // len(effects), _FEWEST_PIECES), _MOST_PIECES)


def _needs_more_pieces(smoothness: Smoothness, rows: WorkingRows, point: Point) -> bool:
    """Whether a curve uses nearly all its coefficients, or has a wiggle too fine for them."""
    data, design = rows.data, rows.design
    if smoothness.noise.scale <= rows.least_scale:
        return False

    def has_room(place: int) -> bool:
        curve = design.effects[place]
        if not (
            isinstance(curve, Curve) and curve.spline.pieces == curve.spline.roughness == "auto"
        ):
            return False
        values = design.values(place, data.predictors())[0][0]
        return len(np.unique(values)) > design.terms[place].size

    crowded = smoothness.freedom(rows) > _CROWDED * np.array([t.size for t in design.terms])
    if any(map(has_room, np.flatnonzero(crowded).tolist())):
        return True
    if data.clusters is not None or not has_room(0):  # a cluster's scores are alike anyway
        return False
    residuals = rows.residuals(point)
    scores = rows.weights * rows.scores(residuals, point.offsets, smoothness.noise)
    centres = [term.centre for term in design.terms[1 : design.n_curves]]
    return neighbours_agree(
        data, np.c_[np.ones(len(scores)), data.x - centres] * scores[:, None], _ALIKE
    )


def _settle(
    rows: WorkingRows, width: float | None, earlier: Smoothness | None
) -> tuple[Smoothness, Point]:
    """Alternate the fit and the choice of penalties, until the residuals stop shrinking."""
    data, design = rows.data, rows.design
    priors = design.priors(data.n)
    terms = list(zip(design.places, priors, strict=True))
    fewest_rounds = (2 if earlier is None else 1) + (data.clusters is not None)
    one_row = np.sqrt(min(data.counts.mean(), 1))
    light = tuple(prior.start * (1 if prior.is_fixed else one_row) for prior in priors)
    roots = light if earlier is None else earlier.roots
    penalty = _penalty(design, roots, data)
    point = rows.start(penalty)
    noise = Noise(0, 0, 0, 0)
    variances: tuple[GroupVariance, ...] = ()
    for done in range(1, _MOST_ROUNDS + 1):
        last = noise
        # The first scores are taken at the start. A lightly penalised fit of a tail quantile would
        # chase single rows, and its scores would mislead.
        if done > 1:
            point = rows.rough_solution(last, _whole_root(roots, data), point)
        # Residuals are smaller than errors, by their leverage.
        residuals = rows.residuals(point)
        inflated = residuals / np.sqrt(1 - rows.leverages(rows.inverse(penalty)))
        noise = rows.noise(inflated, data.y - residuals / rows.factors, width)
        scores = rows.scores(residuals, point.offsets, noise)
        fit = rows.response - residuals
        if isinstance(rows.reduced, Eliminated):
            names = design.effects.random
            variances = group_variances(rows.reduced, penalty, fit + scores, noise.variance, names)
            rows = rows.with_ridges(np.array([each.ridge for each in variances]))
        problem = rows.least_squares(fit, scores, noise.variance)
        size = point.coefficients @ rows.gram @ point.coefficients / rows.total_weight
        belief = Belief(_FLAT_ODDS, _COST, _LARGEST * (size + noise.variance))
        penalty = updated_penalty(problem, penalty, terms, belief)
        if earlier is not None:
            # Precise rows ask for rough curves, which the noisy ones would then follow. So the
            # penalty goes only half of the way from the one that was chosen without weights.
            penalty = (
                penalty + earlier.penalty(data) * noise.variance / earlier.noise.variance
            ) / 2
        roots = tuple(prior.root_of(penalty[place, place]) for place, prior in terms)
        # The variances of the groups and of the errors each depend on the other.
        is_steady = not variances or abs(noise.scale - last.scale) <= _STEADY * noise.scale
        if done >= fewest_rounds and noise.scale > _SHRINKING * last.scale and is_steady:
            break
    return Smoothness(design, roots, noise, rows.total_weight / data.n, variances), point


def _whole_root(roots: tuple[Array, ...], data: Data) -> Array:
    return block_diag(*roots, np.empty((0, len(data.z_names))))


def _penalty(design: Design, roots: tuple[Array, ...], data: Data) -> Array:
    penalty = np.zeros([design.size + len(data.z_names)] * 2)
    for place, root in zip(design.places, roots, strict=True):
        penalty[place, place] = root.T @ root
    return penalty
