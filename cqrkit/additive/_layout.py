"""The variables of the joint problem, and what the user's functions see of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..effects._design import LINEAR, Design, Term
from ..effects.curve import Curve
from ..errors import ParameterError
from ..problems._expressions import ByColumn, Named, times
from ..problems._layout import Layout, Values, linear_layout
from ..problems._user_terms import RowFit, UserTerms, argument_names, as_list, asks_for_rows, taking
from ..support._algebra import block_diag
from ..support._stats import Array
from ..support._subclasses import users_method
from ..support._types import Constraints, Terms
from ._rows import Point

STAGE = "joint"
GRID_STEPS = 4  # grid points to a piece
_NAMES = (("baseline", "alpha"), ("baseline_slope", "slope"), ("baseline_curvature", "curvature"))


@dataclass(frozen=True)
class JointLayout(Layout):
    """The unknowns under the names that `JointStage` documents.

    With common slopes they are the levels' offsets, one row of the design's coefficients, and the
    groups'. Otherwise ``shares`` weight the levels, and each has a row of coefficients.
    """

    design: Design
    data: Data
    shares: Array | None

    @classmethod
    def of(cls, design: Design, data: Data, q: int, shares: Array | None = None) -> Self:
        """Name the unknowns of a design, for this many levels."""
        sizes, p = [term.size for term in design.terms.values()], len(data.z_names)
        count = 1 + len(data.x_names)
        shapes: dict[str, tuple[int, ...]] = {
            "intercepts": (q,),
            "baseline_coef": (sizes[0],),
            "alpha_coef": (sum(sizes[1:count]),),
            "smooth_coef": (sum(sizes[count:-1]),),
            "beta": (p,),
        }
        if shares is not None:
            shapes = {"level_effects": (q, design.size - p), "level_coef": (q, p)}
        shapes["group_coef"] = (design.n_groups,)
        columns = {"beta": data.z_names, "level_coef": data.z_names, **_by_column(data.x_names)}
        return cls(shapes, design, data, shares, columns=columns)

    def to_row(self, point: Point) -> Array:
        """Lay out a point in the user's units."""
        if self.shares is None:
            return np.r_[point.offsets, point.coefficients[0], point.groups]
        parts = np.hsplit(point.coefficients, [self.design.places[LINEAR].start])
        return np.concatenate([*map(np.ravel, parts), point.groups])

    def from_row(self, row: Array) -> Point:
        """Undo `to_row`."""
        dense, groups = np.split(row, [len(row) - self.design.n_groups])
        if self.shares is None:
            return Point(dense[: -self.design.size], dense[None, -self.design.size :], groups)
        q = len(self.shares)
        parts = np.split(dense, [q * self.design.places[LINEAR].start])
        return Point(np.zeros(q), np.hstack([part.reshape(q, -1) for part in parts]), groups)

    def coefficients(self, values: Values) -> Any:
        """Join the variables into the design's coefficients: a vector, or a row per level."""
        parts = [each for name, each in values.items() if name not in ("intercepts", "group_coef")]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def slopes(self, values: Values) -> Any:
        if self.shares is None or "group_coef" not in values:
            return super().slopes(values)
        return cp.hstack(
            [self.coefficients(values), cp.vstack([values["group_coef"]] * len(self.shares))]
        )

    @cached_property
    def one_level(self) -> "JointLayout":
        """The layout in which a function that knows nothing of levels sees one of them."""
        return JointLayout.of(self.design, self.data, 1)

    def view_of(self, slopes: Any) -> Values:
        """What such a function sees of one row of `slopes`."""
        return self.one_level.views(self.one_level.split(cp.hstack([np.zeros(1), slopes])))[0]

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The design that multiplies `slopes`."""
        return self.design.users_matrix(self.data)

    @cached_property
    def grid(self) -> Array:
        """The index values at which the user's functions see the curves."""
        baseline = next(iter(self.design.terms.values())).effect
        assert isinstance(baseline, Curve)
        return baseline.bsplines.grid(GRID_STEPS)

    def index_curves(self, order: int) -> list[Array]:
        """For the baseline and each varying curve, the map to a derivative on the `grid`."""
        terms = list(self.design.terms.values())[: 1 + len(self.data.x_names)]
        return [term.columns([self.grid], order) for term in terms]

    def views(self, values: Values) -> list[Values]:
        values = {k: cp.Constant(v) if isinstance(v, np.ndarray) else v for k, v in values.items()}
        slopes = self.slopes(values)
        if self.shares is not None:  # the usual names stand for the mean over the levels
            mean = self.view_of(self.shares @ slopes)
            del mean["intercepts"]
            quantiles = Named(self.rows[self.data.given_rows] @ slopes.T, "quantiles")
            return [{**mean, **values, "quantiles": quantiles}]
        view = {**values, "coefficients": Named(slopes, "coefficients")}
        if not self.data.has_index:
            return [view]
        view["u"] = self.grid
        for order, (of_baseline, of_columns) in enumerate(_NAMES):
            first, *others = self.index_curves(order)
            view[of_baseline] = times(first, values["baseline_coef"])
            if others:
                flat = cp.Constant(np.zeros(len(others) * len(self.grid)))
                if "alpha_coef" in values:  # unless a penalty has dropped every curve
                    stacked = sparse.block_diag(list(map(sparse.csr_array, others)), "csr")
                    flat = stacked @ values["alpha_coef"]
                view[of_columns] = cp.reshape(flat, (len(others), len(self.grid)), order="C")
        return [view]

    def user_terms(
        self,
        constraints: Constraints,
        terms: Terms = None,
        at_each_level: Sequence[Callable[..., Any]] = (),
        with_effects: bool = False,
    ) -> UserTerms:
        """Check the user's functions against the variables.

        ``at_each_level`` are constraints that know nothing of levels. The effects' own constraints
        and penalties are such too.
        """
        constraints, terms, data = as_list(constraints), as_list(terms), self.data
        own = [*at_each_level, *_functions_of_effects(self.design, "constraints") * with_effects]
        own_terms = _functions_of_effects(self.design, "penalty") * with_effects
        if self.shares is None:
            constraints, terms = constraints + own, terms + own_terms
        else:
            shares, one_level = self.shares, self.one_level.user_terms(own, own_terms)

            def built(variables: Sequence[Any]) -> list[tuple[list[Any], list[Any]]]:
                slopes = self.slopes(dict(zip(self.shapes, variables, strict=True)))
                views = (self.view_of(slopes[k]) for k in range(len(shares)))
                return [one_level.build(view, is_one_of_many=True) for view in views]

            def constraints_of_levels(*variables: Any) -> list[cp.Constraint]:
                return [each for found, _ in built(variables) for each in found]

            def terms_of_levels(*variables: Any) -> cp.Expression:
                """A term is meant for the sum of all the losses, so each level takes its share."""
                return shares @ cp.hstack([sum(found) for _, found in built(variables)])

            constraints += [taking(constraints_of_levels, self.shapes)] * bool(own)
            terms += [taking(terms_of_levels, self.shapes)] * bool(own_terms)

        main = "alpha" if data.x_names else "baseline" if data.has_index else "coefficients"
        return UserTerms(
            STAGE, constraints, terms, self, main if data.has_effects else "beta", self._row_fit
        )

    def _row_fit(self) -> RowFit:
        return RowFit.of(self.data, np.zeros(len(self.data.y)), self.rows, "coefficients")

    def penalty_term(self, function: Callable[..., Any]) -> UserTerms:
        """Check the function of a `Penalty`, which may ask for ``curve_coef`` too."""
        names = argument_names(function)
        if "curve_coef" not in names or not self.data.x_names:
            return UserTerms("select", None, function, self, None, self._row_fit)
        curves = list(self.design.terms.items())[1 : 1 + len(self.data.x_names)]
        if len({len(term.to_basis) for _, term in curves if term.size > 1}) > 1:
            raise ParameterError(
                "curve_coef needs the varying curves to share one basis; give them the same "
                "pieces and period, as with smoother=Spline(10)."
            )
        size = max(len(term.to_basis) for _, term in curves)
        readouts = [np.broadcast_to(term.to_basis, (size, term.size)) for _, term in curves]
        readout = np.zeros((size * len(curves), self.one_level.size - 1))
        own = slice(self.design.places[curves[0][0]].start, self.design.places[curves[-1][0]].stop)
        readout[:, own] = block_diag(*readouts)

        def with_curve_coef(coefficients: Any, *others: Any) -> Any:
            matrix = cp.reshape(times(readout, coefficients), (len(curves), size), order="C")
            given = list(others)
            by_name = ByColumn(matrix, "curve_coef", self.data.x_names, axis=0)
            given.insert(names.index("curve_coef"), by_name)
            return function(*given)

        asked = taking(with_curve_coef, ["coefficients", *(n for n in names if n != "curve_coef")])
        return UserTerms("select", None, asked, self, None, self._row_fit)


def level_shares(loss: Any) -> Array:
    """Each level's share in a mean over the levels."""
    assert isinstance(loss, CompositeQuantile)
    return loss.weights / loss.q


def _functions_of_effects(design: Design, method: str) -> list[Callable[..., Any]]:
    """Write the effects' own ``penalty`` or ``constraints`` as a user's functions of the stage."""

    def function(term: Term, place: slice) -> Callable[..., Any]:
        def of_variables(intercepts: Any, coefficients: Any) -> Any:
            own = Named(times(term.to_basis, coefficients[place]), term.effect.name)
            usage = "a cvxpy vector, so write it with cvxpy's atoms"
            with users_method(term.effect, method, usage):
                built = getattr(term.effect, method)(own)
            return [] if built is None else built

        return of_variables

    return [
        function(term, design.places[name])
        for name, term in design.terms.items()
        if term.size and term.effect.defines_method(method)
    ]


def estimators_constraints(
    design: Design, data: Data, used: Array, on_beta: Constraints, on_curves: Constraints
) -> list[Callable[..., Any]]:
    """Write ``beta_constraints``, and then ``curve_constraints``, as those of a `JointStage`.

    ``used`` marks the levels that have weight. The second kind is written for one index value, and
    is imposed at each point of the grid.
    """
    layout = JointLayout.of(design, data, int(used.sum()))
    functions = [
        each if asks_for_rows(each, or_frame=True) else _on_beta(each, data)
        for each in as_list(on_beta)
    ]
    layout.user_terms(functions).need_intercepts(used)
    if on_curves is None:
        return functions
    user = UserTerms(STAGE, on_curves, None, _PointLayout.of(data, len(used)), "alpha")
    user.need_intercepts(used)

    def constraints(intercepts: Any, coefficients: Any) -> list[cp.Constraint]:
        maps = [layout.index_curves(order) for order in range(len(_NAMES))]
        built = []
        for g, point in enumerate(layout.grid):
            values: Values = {"u": float(point)}
            for matrices, (of_baseline, of_columns) in zip(maps, _NAMES, strict=True):
                readout = block_diag(*(matrix[[g]] for matrix in matrices))
                near = np.flatnonzero(readout.any(axis=0) | (np.arange(readout.shape[1]) == 0))
                values[of_baseline] = readout[0, near] @ coefficients[near]
                if data.x_names:
                    values[of_columns] = times(readout[1:, near], coefficients[near])
            values["intercepts"] = values["baseline"] + intercepts
            built += user.build(values)[0]
        return built

    return [*functions, constraints]


def _on_beta(function: Callable[..., Any], data: Data) -> Callable[..., Any]:
    """Let one of ``beta_constraints`` get ``beta`` under any name, as it would in the refit."""
    user = UserTerms(STAGE, function, None, linear_layout(0, len(data.z_names), data.z_names))
    return lambda beta: user.build({"beta": beta})[0]


@dataclass(frozen=True)
class _PointLayout(Layout):
    """The variables that a constraint for one index value may name."""

    point: float

    @classmethod
    def of(cls, data: Data, q: int) -> Self:
        """The layout at the lowest index value."""
        shapes: dict[str, tuple[int, ...]] = {"intercepts": (q,)}
        for of_baseline, of_columns in _NAMES:
            shapes |= {of_baseline: (), of_columns: (len(data.x_names),)}
        return cls(shapes, float(data.u[0]), columns=_by_column(data.x_names))

    def views(self, values: Values) -> list[Values]:
        return [{**values, "u": self.point}]


def _by_column(x_names: Sequence[str]) -> dict[str, Sequence[str]]:
    return {of_columns: x_names for _, of_columns in _NAMES}
