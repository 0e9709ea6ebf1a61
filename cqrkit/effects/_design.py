"""The design of an additive model: which coefficient belongs to which term, and its column.

Problems are solved for working coefficients. They belong to standardised multipliers and linear
columns, so that no penalty depends on a column's zero or unit.
"""

from collections.abc import Container, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..data import Data
from ..errors import DataError, ParameterError
from ..problems._blocks import BlockMatrix
from ..problems._groups import Groups, for_each_group
from ..support._algebra import block_diag, consecutive
from ..support._arguments import MAX_COEFFICIENTS
from ..support._columns import Predictors
from ..support._stats import Array, mean_sd
from ..support._subclasses import users_method
from ..support._types import Column
from ._list import Effects, changed
from ._plain import Constant
from ._priors import Prior, centring
from .curve import Curve
from .effect import Effect
from .random import Random
from .surface import Surface

_FEW_ROWS = 2000  # up to which a term keeps its basis, since that then takes little memory
INTERCEPT, LINEAR = "(intercept)", "(linear)"
"""The names of the two terms that the user does not see as effects."""

Pieces = dict[tuple[Column, ...], int]
"""The number of pieces of the curves or surfaces of some columns."""


@dataclass(frozen=True)
class Term:
    """A prepared effect within a design.

    Its working columns are ``(by − centre) / scale`` times ``basis @ to_basis``.

    Attributes
    ----------
    effect : Effect
    to_basis : ndarray of shape (basis functions, coefficients)
        The identity, unless the effect leaves a part, such as its constant, to other terms. It is
        empty for a random effect, whose coefficients are kept apart as `Groups`.
    intercept : ndarray of shape (coefficients,)
        Its share of the user's coefficients that add 1 to every row's fit.
    centre, scale : float or ndarray
        Of its multiplier, or of each linear column. The centre is 0 unless another term can take
        up the shift.
    """

    effect: Effect
    to_basis: Array
    intercept: Array
    centre: Any = 0.0
    scale: Any = 1.0

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.to_basis.shape[1]

    @property
    def is_centred(self) -> bool:
        """Whether it leaves its constant to other terms."""
        return self.size < len(self.to_basis)

    def basis_on(self, data: Data) -> Any:
        """Its basis in the rows of some data. A small one is kept, since it is often needed."""
        rows, basis = vars(self).get("_last", (None, None))
        if rows is not data.u:
            basis = basis_of(self.effect, columns_of(self.effect, data, data.predictors())[0])
            if len(data.u) <= _FEW_ROWS:
                vars(self)["_last"] = data.u, basis
        return basis

    def columns(self, values: Sequence[Array], derivative: int = 0) -> Array:
        """The map from its coefficients to the effect at some values, as (m, size).

        Only a curve has a ``derivative``.
        """
        if derivative and self.effect.columns:
            assert isinstance(self.effect, Curve)
            return self.effect.bsplines.matrix(values[0], derivative) @ self.to_basis
        return self.at(values, np.eye(self.size)) * (not derivative)

    def at(self, values: Sequence[Array], coefficients: Array) -> Array:
        """The effect at some values of its columns, before any multiplier."""
        own = self.to_basis @ coefficients
        if type(self.effect) is not Curve:
            return basis_of(self.effect, values, len(own)) @ own
        if (own == own[0]).all():  # B-splines would blur a constant by rounding
            return np.repeat(own[:1], len(values[0]), axis=0)
        return self.effect.bsplines.curve(own, values[0])  # which is quicker without its basis


@dataclass(frozen=True)
class Design:
    """A term for each effect, by its name, and last one for the linear columns.

    If no curve holds the intercept, a term for that comes first.
    """

    terms: dict[str, Term]

    @classmethod
    def of(cls, effects: Effects, data: Data, pieces: Pieces | None = None) -> Self:
        """Prepare the effects on these rows, with about so many pieces along each column.

        A term is centred if earlier ones, or the linear columns, span its constant times its
        multiplier.
        """
        rows, ones = data.predictors(), np.ones(len(data.y))
        prepared = _prepare_all(effects, data, pieces or {})
        terms = {}
        for name in effects.index_curves:
            size = basis_of(prepared[name], [data.u[:1]]).shape[1]
            share = np.full(size, float(name == effects.baseline))
            terms[name] = Term(prepared[name], np.eye(size), share)
        _refuse_too_many(sum(term.size for term in terms.values()), data)

        bases, multipliers, spans = {}, {}, {}
        for name in effects.further:
            effect = prepared[name]
            values, by = columns_of(effect, data, rows)
            if by is not None and (by.min() == by.max() or data.is_date(str(effect.by))):
                raise DataError(f"In {name!r}, by must be a column of numbers that varies.")
            if isinstance(effect, Curve) and by is not None:
                _require_slope(effect, values[0][by != 0])
            bases[name], multipliers[name] = basis_of(effect, values), ones if by is None else by
            weights = data.counts * multipliers[name] ** 2
            spans[name] = effect.leave_to(list(effects.values()), weights, *values)
            if effect.is_random:
                _require_repeats(effect, bases[name], data)
                spans[name] = np.empty((0, 0))
        sizes = {n: (bases[n] if span is None else span).shape[1] for n, span in spans.items()}
        _refuse_too_many(sum(t.size for t in terms.values()) + sum(sizes.values()), data)

        constants = {n: free_constant(prepared[n], bases[n]) for n in bases if spans[n] is None}
        shares: dict[str, float] = {}
        if effects.baseline is None:
            free = {n: multipliers[n] for n, each in constants.items() if each is not None}
            shares = _shares_of_intercept(free, data)
            terms[INTERCEPT] = Term(
                Constant(), np.ones((1, int(not shares))), np.ones(int(not shares))
            )
        held = [ones, *(columns_of(prepared[n], data, rows)[1] for n in effects.index_curves[1:])]
        held += [data.z, *(multipliers[name] for name in shares)]
        for name, size in sizes.items():
            effect, constant, by = prepared[name], constants.get(name), multipliers[name]
            span = np.eye(size) if (own := spans[name]) is None else own
            share = np.zeros(())
            if constant is not None and name not in shares and _is_spanned(by, held):
                span = centring(bases[name], constant, data.counts * by**2)
            elif constant is not None:
                share = shares.get(name, 0.0) * constant
                held.append(by)
            terms[name] = Term(effect, span, share + np.zeros(span.shape[1]))

        # A multiplier is centred too, if the same effect without one can take up the shift.
        has_intercept = not shares
        for name, term in terms.items():
            if (by := columns_of(term.effect, data, rows)[1]) is not None:
                (centre,), (scale,) = _standard_units(by[:, None], data)
                if _twin(term, terms) is None or not (has_intercept or term.effect.is_random):
                    centre, scale = 0.0, np.sqrt(np.average(by**2, weights=data.weights))
                terms[name] = replace(term, centre=float(centre), scale=float(scale))
        return cls(terms).on(data)

    def on(self, data: Data) -> Self:
        """The same effects, beside the linear columns of these data."""
        count, units, old = len(data.z_names), _standard_units(data.z, data), self.terms.get(LINEAR)
        if (
            old
            and old.effect.columns == data.z_names
            and np.array_equal((old.centre, old.scale), units)
        ):
            return self
        linear = Term(Effect(*data.z_names), np.eye(count), np.zeros(count), *units)
        return type(self)(self.terms | {LINEAR: linear})

    # Where the coefficients lie

    @cached_property
    def places(self) -> dict[str, slice]:
        """The coefficients of each term."""
        return dict(zip(self.terms, consecutive(t.size for t in self.terms.values()), strict=True))

    @property
    def size(self) -> int:
        """The number of coefficients, without the groups'."""
        return self.places[LINEAR].stop

    @cached_property
    def intercept(self) -> Array:
        """The user's coefficients that add 1 to every row's fit."""
        return np.concatenate([term.intercept for term in self.terms.values()])

    @cached_property
    def to_user(self) -> Array:
        """The matrix that turns working coefficients into the user's.

        The user's baseline is the curve where every multiplier and linear column is 0.
        """
        scales = [np.broadcast_to(term.scale, term.size) for term in self.terms.values()]
        matrix = np.diag(1 / np.concatenate(scales))
        for name, term in self.terms.items():
            place, shift = self.places[name], term.centre / term.scale
            if name == LINEAR:
                matrix[:, place] -= np.outer(self.intercept, shift)
            elif shift and term.size:
                twin = _twin(term, self.terms)
                assert twin is not None
                shift = shift * term.to_basis
                if self.terms[twin].is_centred:  # the shift's mean goes to the intercept
                    with_constant = np.c_[self.terms[twin].to_basis, np.ones(len(shift))]
                    shift = np.linalg.solve(with_constant, shift)
                    matrix[:, place] -= np.outer(self.intercept, shift[-1])
                    shift = shift[:-1]
                matrix[self.places[twin], place] -= shift
        return matrix

    @cached_property
    def to_working(self) -> Array:
        """The inverse of `to_user`."""
        return np.linalg.inv(self.to_user)

    # The columns

    def multiplier(self, name: str, data: Data, rows: Predictors) -> Array | float:
        """What multiplies one term's working columns, in some rows."""
        term = self.terms[name]
        by = columns_of(term.effect, data, rows)[1]
        return 1.0 if by is None else (by - term.centre) / term.scale

    def matrix(
        self, data: Data, factors: Array | float = 1.0, excluded: Container[str] = ()
    ) -> BlockMatrix:
        """The working design, with each row times its factor, and some terms' columns at 0."""
        rows = data.predictors()
        terms = {name: term for name, term in self.terms.items() if term.size}
        multipliers = np.empty((len(data.y), len(terms)), order="F")
        bases: dict[str, Any] = {}
        for j, (name, term) in enumerate(terms.items()):
            multipliers[:, j] = factors * self.multiplier(name, data, rows) * (name not in excluded)
            same = (n for n in bases if terms[n].effect.beyond == term.effect.beyond)
            if name == LINEAR:
                bases[name] = (data.z - term.centre) / term.scale
            elif (alike := next((n for n in same if _are_alike(term, terms[n])), None)) is None:
                bases[name] = term.basis_on(data)
            else:
                bases[name] = bases[alike]
        spans = [term.to_basis for term in terms.values()]
        return BlockMatrix.of_products(list(bases.values()), multipliers, spans)

    def users_matrix(self, data: Data, factors: Array | float = 1.0) -> sparse.csr_array:
        """The design that multiplies the user's coefficients, the groups' included."""
        matrix = self.matrix(data, factors).tocsr() @ sparse.csr_array(self.to_working)
        if (groups := self.groups(data, factors)) is None:
            return matrix
        return sparse.hstack([matrix, groups.matrix @ self.groups_to_user(inverse=True)], "csr")

    # The random effects

    @cached_property
    def group_places(self) -> dict[str, slice]:
        """The place of each random effect's coefficients among all the groups'."""
        sizes = {
            name: len(term.effect.groups_)
            for name, term in self.terms.items()
            if isinstance(term.effect, Random)
        }
        return dict(zip(sizes, consecutive(sizes.values()), strict=True))

    @property
    def n_groups(self) -> int:
        """The number of the random effects' coefficients."""
        return max((own.stop for own in self.group_places.values()), default=0)

    @cached_property
    def groupings(self) -> dict[str, list[int]]:
        """For each column of labels, the places of its effects among the random ones."""
        found: dict[str, list[int]] = {}
        for j, name in enumerate(self.group_places):
            found.setdefault(str(self.terms[name].effect.columns[0]), []).append(j)
        return found

    def groups(self, data: Data, factors: Array | float = 1.0) -> Groups | None:
        """The working columns of any random effects, with each row times its factor.

        Their penalty counts as one row, until it is chosen.
        """
        blocks, rows = [], data.predictors()
        for name in self.group_places:
            effect = self.terms[name].effect
            blocks.append(basis_of(effect, columns_of(effect, data, rows)[0]))
            blocks[-1].data *= factors * self.multiplier(name, data, rows)
        if not blocks:
            return None
        precision = np.eye(len(blocks)) * min(data.counts.mean(), 1.0)
        return Groups(sparse.hstack(blocks, "csr"), tuple(b.shape[1] for b in blocks), precision)

    @cached_property
    def group_to_user(self) -> Array:
        """The like of `to_user` for the effects of one group."""
        names = list(self.group_places)
        matrix = np.diag([1 / self.terms[name].scale for name in names])
        for j, term in enumerate(map(self.terms.__getitem__, names)):
            if term.centre:
                matrix[names.index(str(_twin(term, self.terms))), j] = -term.centre / term.scale
        return matrix

    def groups_to_user(self, inverse: bool = False) -> sparse.csr_array:
        """The same for all the groups' coefficients, or that matrix's inverse."""
        if not self.group_places:
            return sparse.csr_array((0, 0))
        matrix = np.linalg.inv(self.group_to_user) if inverse else self.group_to_user
        return for_each_group(matrix, [at.stop - at.start for at in self.group_places.values()])

    # What the effects ask for

    def priors(self, rows: float) -> dict[str, Prior]:
        """The penalties among which this many rows choose, for each term's coefficients."""
        known: dict[object, Prior] = {}  # curves with one basis and equal options share theirs
        priors = {}
        for name, term in self.terms.items():
            effect = term.effect
            key = (effect.spline, effect.breaks_.tobytes()) if type(effect) is Curve else name
            if key not in known:
                with users_method(effect, "roughness", "no arguments"):
                    known[key] = effect.smoothness_prior(len(term.to_basis), rows)
            priors[name] = known[key].carried(term.to_basis)
        return priors

    def inequalities(self) -> tuple[Array, Array]:
        """``A`` and ``b`` of the shapes, as ``A c ≥ b`` on the user's coefficients."""
        blocks, bounds = [], []
        for term in self.terms.values():
            matrix, limits = term.effect.shape_inequalities(len(term.to_basis))
            matrix = matrix @ term.to_basis
            acts = np.abs(matrix).max(axis=1, initial=0) > 1e-9  # not so on a curve held constant
            blocks.append(matrix[acts])
            bounds.append(limits[acts])
        return block_diag(*blocks), np.concatenate(bounds)


def columns_of(effect: Effect, data: Data, rows: Predictors) -> tuple[list[Array], Array | None]:
    """The columns that an effect reads in some rows, and its multiplier if it has one."""
    if isinstance(effect, Constant):
        return [rows.u], None
    further = dict(zip(data.further_names, rows.further.T, strict=True))
    values = [further.get(str(name), rows.u) for name in effect.columns]
    if effect.by in data.x_names:
        return values, rows.x[:, data.x_names.index(str(effect.by))]
    return values, None if effect.by is None else further[str(effect.by)]


def _are_alike(one: Term, other: Term) -> bool:
    return one.effect.columns == other.effect.columns and one.effect.has_basis_of(other.effect)


def _twin(term: Term, terms: dict[str, Term]) -> str | None:
    """The name of the term that is this one without its multiplier, if there is one."""
    for name, other in terms.items():
        is_whole = other.size + 1 >= len(other.to_basis)  # but for its constant
        if is_whole and other.effect.by is None and _are_alike(term, other):
            return name
    return None


def _prepare_all(effects: Effects, data: Data, pieces: Pieces) -> dict[str, Effect]:
    prepared: dict[str, Effect] = {}
    for name, effect in effects.items():
        if name in effects.index_curves[1:]:  # each takes what the baseline has learnt
            prepared[name] = changed(prepared[str(effects.baseline)], **vars(effect))
            continue
        values = columns_of(effect, data, data.predictors())[0]
        for column, own in zip(effect.columns, values, strict=True):
            if own.min() == own.max():
                raise DataError(f"{column!r} is constant, so {name!r} cannot be fitted; drop it.")
        prepared[name] = effect = deepcopy(effect)
        with users_method(effect, "prepare", "a NumPy array for each column"):
            if isinstance(effect, Curve | Surface) and effect.chooses_pieces and pieces:
                effect.prepare_with_pieces(pieces[effect.columns], *values)
            else:
                effect.prepare(*values)
    return prepared


def basis_of(effect: Effect, values: Sequence[Array], size: int | None = None) -> Any:
    """Evaluate and check a prepared effect's basis, which is dense or sparse."""
    with users_method(effect, "basis", "a NumPy array for each column"):
        basis: Any = effect.basis(*values)
        basis = _as_matrix(basis)
    rows = len(values[0])
    is_matrix = basis.ndim == 2 and basis.shape[0] == rows and basis.shape[1] > 0
    if not (is_matrix and size in (None, basis.shape[1])):
        raise ParameterError(
            f"{type(effect).__name__}.basis must give a row for each of the {rows} values, and "
            f"the same columns at every call; got the shape {basis.shape}. Fix knots in prepare."
        )
    if not np.isfinite(basis.data if sparse.issparse(basis) else basis).all():
        raise DataError(f"The basis of {effect.name!r} is not finite at some values; mend basis.")
    return basis


def _as_matrix(basis: Any) -> Any:
    if isinstance(basis, sparse.csr_array):
        return basis
    return sparse.csr_array(basis) if sparse.issparse(basis) else np.asarray(basis, float)


def _refuse_too_many(size: int, data: Data) -> None:
    size += len(data.z_names)
    if size > (limit := int(np.clip(len(data.y), *MAX_COEFFICIENTS))):
        raise DataError(
            f"This spline model has {size:,} coefficients, over the limit of {limit:,} for "
            f"{len(data.y):,} rows; use fewer columns, or fewer pieces."
        )


def _require_slope(curve: Curve, values: Array) -> None:
    """Refuse a curve whose straight line, which has no penalty, these values do not fix."""
    if values.min() == values.max():
        raise DataError(
            f"{curve.columns[0]!r} has only one value where {curve.by!r} is not 0, so "
            f"{curve.name!r} cannot be fitted; merge that group with another, or drop its rows."
        )


def _require_repeats(effect: Effect, basis: Any, data: Data) -> None:
    """Refuse a random effect that cannot be told from the errors."""
    if basis.shape[1] == len(data.y):
        raise DataError(
            f"Every row of {effect.name!r} is a group of its own, so its effects cannot be told "
            "from the errors; drop it, or name a column whose groups have several rows."
        )


def _standard_units(columns: Array, data: Data) -> tuple[Array, Array]:
    """Each column's mean, and its standard deviation or 1 if it is constant."""
    centres, scales = mean_sd(columns, data.weights)
    return centres, np.where(np.ptp(columns, axis=0) > 0, scales, 1.0)


def free_constant(effect: Effect, basis: Any) -> Array | None:
    """Find coefficients that have no roughness and make the effect 1 in every row, if any do."""
    size = basis.shape[1]
    ones = np.ones(size)
    if type(effect) in (Curve, Surface):  # B-splines sum to 1
        return ones
    with users_method(effect, "roughness", "no arguments"):
        root = effect.roughness_root(size)
    if np.allclose(basis @ ones, 1) and np.abs(root @ ones).sum() <= 1e-7 * np.abs(root).sum():
        return ones
    free = null_space(root) if len(root) else np.eye(size)
    shares = combination(basis @ free, np.ones(basis.shape[0]))
    return None if shares is None else free @ shares


def _shares_of_intercept(multipliers: dict[str, Array], data: Data) -> dict[str, float]:
    """Find the combination of these multipliers that is 1, if they are to hold the intercept.

    Curves for all the groups of a factor do so in a model without an index, unless the groups have
    linear columns too. Each curve is then its group's own, level and all. Of several such factors,
    the first is taken.
    """
    linear = np.c_[np.ones(len(data.y)), data.z]
    free: dict[str, Array] = {}
    for j, by in multipliers.items():
        earlier = np.column_stack([data.z, *free.values()])
        if combination(linear, by) is None and combination(earlier, by) is None:
            free[j] = by
        if j in free and (shares := combination(np.c_[*free.values()], linear[:, 0])) is not None:
            sizes = np.abs(shares) * [np.abs(each).max() for each in free.values()]
            return {k: s for k, s, size in zip(free, shares, sizes, strict=True) if size > 1e-9}
    return {}


def _is_spanned(column: Array, columns: list[Any]) -> bool:
    return column is columns[0] or combination(np.column_stack(columns), column) is not None


def combination(columns: Array, target: Array) -> Array | None:
    """Find the combination of some columns that is the target, if there is one."""
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    shares = np.linalg.lstsq(columns / lengths, target, rcond=None)[0] / lengths
    is_exact = np.linalg.norm(columns @ shares - target) <= 1e-9 * np.linalg.norm(target)
    return shares if is_exact else None
