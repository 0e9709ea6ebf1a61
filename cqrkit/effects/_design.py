"""The design of a list of effects: which coefficient belongs to which, and what it multiplies.

Problems are solved for working coefficients. They belong to standardised multipliers and linear
columns, so that no penalty depends on a column's zero or unit.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..atoms._calling import users_method
from ..data import Data
from ..errors import DataError, ParameterError
from ..problems._blocks import BlockMatrix
from ..problems._groups import Groups
from ..support._algebra import block_diag, consecutive
from ..support._columns import Predictors
from ..support._limits import MAX_COEFFICIENTS
from ..support._stats import Array, mean_sd
from ._list import Effects, changed
from ._priors import Prior, centring
from .curve import Curve
from .effect import Effect
from .random import Random
from .surface import Surface

_FURTHER_SHARE = 0.6  # a further curve's pieces, against the index's: its columns are dense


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
    centre, scale : float
        Of its multiplier. The centre is 0 unless another term can take up the shift.
    """

    effect: Effect
    to_basis: Array
    intercept: Array
    centre: float = 0.0
    scale: float = 1.0

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.to_basis.shape[1]

    @property
    def is_centred(self) -> bool:
        """Whether it leaves its constant to other terms."""
        return self.size < len(self.to_basis)

    def columns(self, values: Sequence[Array], derivative: int = 0) -> Array:
        """Give the map from its coefficients to the effect at some values, as (m, size).

        Only a curve has a ``derivative``.
        """
        if derivative:
            assert isinstance(self.effect, Curve)
            return self.effect.bsplines.matrix(values[0], derivative) @ self.to_basis
        return self.at(values, np.eye(self.size))

    def at(self, values: Sequence[Array], coefficients: Array) -> Array:
        """Give the effect at some values of its columns, before any multiplier."""
        own = self.to_basis @ coefficients
        if type(self.effect) is Curve:  # which is quicker without its basis
            return self.effect.bsplines.curve(own, values[0])
        return basis_of(self.effect, values, len(own)) @ own


@dataclass(frozen=True)
class Design:
    """The terms of the index, then the further terms, and then any linear columns of the data."""

    terms: tuple[Term, ...]
    n_curves: int  # the baseline and the varying coefficients
    further_names: tuple[str, ...]  # of the data's further columns

    @classmethod
    def of(cls, effects: Effects, data: Data, pieces: int = 0) -> Self:
        """Prepare the effects on these rows, with about this many pieces along the index."""
        baseline = _prepared(effects.of_index[0], [data.u], pieces)
        size = basis_of(baseline, [data.u[:1]]).shape[1]
        terms = [Term(baseline, np.eye(size), np.ones(size))]
        for curve in effects.of_index[1:]:  # each takes what the baseline has learnt
            learnt = changed(baseline, **vars(curve))
            terms.append(Term(learnt, terms[0].to_basis, np.zeros(size)))
        share = _FURTHER_SHARE if data.has_index else 1.0
        design = cls(tuple(terms), len(terms), data.further_names)
        _refuse_too_many(design.size, data)
        if effects.further:
            design = design._with_further(effects.further, data, round(share * pieces))
        return design._standardised(data)

    def _with_further(self, effects: Sequence[Effect], data: Data, pieces: int) -> Self:
        """Add terms. Each is centred if other columns span its constant, times its multiplier."""
        prepared, bases, multipliers, spans = [], [], [], []
        every = [*(term.effect for term in self.terms), *effects]
        for effect in effects:
            values, by = self.further_values(effect, data.further)
            if by is not None and (by.min() == by.max() or data.is_date(str(effect.by))):
                raise DataError(f"In {effect.name!r}, by must be a column of numbers that varies.")
            prepared.append(_prepared(effect, values, pieces))
            if isinstance(effect, Curve) and by is not None:
                _require_slope(effect, values[0][by != 0])
            bases.append(basis_of(prepared[-1], values))
            multipliers.append(np.ones(len(data.y)) if by is None else by)
            spans.append(prepared[-1].leave_to(every, data.counts * multipliers[-1] ** 2, *values))
            if effect.is_random:
                _require_repeats(effect, bases[-1], data)
                spans[-1] = np.empty((0, 0))
        sizes = [
            (b if span is None else span).shape[1] for b, span in zip(bases, spans, strict=True)
        ]
        _refuse_too_many(self.size + sum(sizes), data)
        constants = [
            free_constant(effect, basis) if span is None else None
            for effect, basis, span in zip(prepared, bases, spans, strict=True)
        ]
        with_constant = {j: multipliers[j] for j, each in enumerate(constants) if each is not None}

        terms = list(self.terms)
        if shares := _shares_of_intercept(with_constant, data):
            terms[0] = Term(terms[0].effect, np.empty((1, 0)), np.empty(0))
        held = np.column_stack(
            [np.ones(len(data.y)), data.x, data.z, *(multipliers[j] for j in shares)]
        )
        for j, (effect, basis, constant) in enumerate(zip(prepared, bases, constants, strict=True)):
            size, span = sizes[j], spans[j]
            if constant is None:
                terms.append(Term(effect, np.eye(size) if span is None else span, np.zeros(size)))
            elif j not in shares and _combination(held, multipliers[j]) is not None:
                to_basis = centring(basis, constant, data.counts * multipliers[j] ** 2)
                terms.append(Term(effect, to_basis, np.zeros(size - 1)))
            else:
                terms.append(Term(effect, np.eye(size), shares.get(j, 0.0) * constant))
                held = np.c_[held, multipliers[j]]
        return replace(self, terms=tuple(terms))

    def _standardised(self, data: Data) -> Self:
        terms = list(self.terms)
        for place, term in enumerate(terms):
            if (by := self.values(place, data.predictors())[1]) is None:
                continue
            (centre,), (scale,) = _standard_units(by[:, None], data)
            has_intercept = terms[0].size or term.effect.is_random
            if self._twin(place) is None or term.is_centred or not has_intercept:
                centre, scale = 0.0, np.sqrt(np.average(by**2, weights=data.weights))
            terms[place] = replace(term, centre=float(centre), scale=float(scale))
        return replace(self, terms=tuple(terms))

    def _twin(self, place: int) -> int | None:
        """Give the place of the term that is this one without its multiplier, if there is one."""
        if place < self.n_curves:
            return 0
        own = self.terms[place].effect
        for other, term in enumerate(self.terms):
            plain = term.effect
            is_whole = term.size + 1 >= len(term.to_basis)  # but for its constant
            is_alike = plain.by is None and plain.columns == own.columns and own.has_basis_of(plain)
            if is_whole and is_alike:
                return other
        return None

    # Where the coefficients lie

    @cached_property
    def effects(self) -> Effects:
        """The prepared effects."""
        effects = tuple(term.effect for term in self.terms)
        return Effects(effects[: self.n_curves], effects[self.n_curves :])

    @cached_property
    def places(self) -> list[slice]:
        """The coefficients of each term."""
        return consecutive(term.size for term in self.terms)

    @property
    def size(self) -> int:
        """The number of coefficients before the linear columns'."""
        return self.places[-1].stop

    @property
    def x_names(self) -> tuple[str, ...]:
        """The varying columns."""
        return tuple(str(term.effect.by) for term in self.terms[1 : self.n_curves])

    def kept_for(self, data: Data) -> list[int]:
        """Give the places of the terms that are left, in data that may lack varying columns."""
        varying = [1 + self.x_names.index(name) for name in data.x_names]
        return [0, *varying, *range(self.n_curves, len(self.terms))]

    def for_data(self, data: Data) -> Self:
        """Give the design for data that may lack some of the varying columns."""
        terms = tuple(self.terms[place] for place in self.kept_for(data))
        return replace(self, terms=terms, n_curves=1 + len(data.x_names))

    def intercept(self, data: Data) -> Array:
        """Give the user's coefficients that add 1 to every row's fit."""
        return np.concatenate([*(t.intercept for t in self.terms), np.zeros(len(data.z_names))])

    def to_user(self, data: Data) -> Array:
        """Give the matrix that turns working coefficients into the user's.

        The user's baseline is the curve where every multiplier and linear column is 0.
        """
        centres, scales = _standard_units(data.z, data)
        own = np.repeat([term.scale for term in self.terms], [term.size for term in self.terms])
        matrix = np.diag(1 / np.r_[own, scales])
        intercept = self.intercept(data)
        matrix[:, self.size :] -= np.outer(intercept, centres / scales)
        for place, term in enumerate(self.terms):
            if term.centre:
                twin = self._twin(place)
                assert twin is not None
                shift: Array = term.centre / term.scale * term.to_basis
                if self.terms[twin].is_centred:  # the shift's mean goes to the intercept
                    with_constant = np.c_[self.terms[twin].to_basis, np.ones(len(shift))]
                    shift = np.linalg.solve(with_constant, shift)
                    matrix[:, self.places[place]] -= np.outer(intercept, shift[-1])
                    shift = shift[:-1]
                matrix[self.places[twin], self.places[place]] -= shift
        return matrix

    # The columns

    def values(self, place: int, rows: Predictors) -> tuple[list[Array], Array | None]:
        """Give the columns that one term reads in some rows, and its multiplier."""
        if place < self.n_curves:
            return [rows.u], rows.x[:, place - 1] if place else None
        return self.further_values(self.terms[place].effect, rows.further)

    def further_values(self, effect: Effect, further: Array) -> tuple[list[Array], Array | None]:
        """Do as `values` for a further effect, given the further columns."""
        columns = dict(zip(self.further_names, further.T, strict=True))
        return [columns[str(name)] for name in effect.columns], columns.get(effect.by)  # type: ignore[arg-type]

    def multiplier(self, place: int, rows: Predictors) -> Array | float:
        """Give what multiplies one term's working columns in some rows."""
        term, by = self.terms[place], self.values(place, rows)[1]
        return 1.0 if by is None else (by - term.centre) / term.scale

    def matrix(self, data: Data, row_factors: Array | None = None) -> BlockMatrix:
        """Give the working design, with each row multiplied by its factor."""
        rows = data.predictors()
        factors = np.ones(len(data.y)) if row_factors is None else row_factors
        multipliers = np.empty((len(factors), len(self.terms)))
        for place in range(len(self.terms)):
            multipliers[:, place] = factors * self.multiplier(place, rows)
        further = [
            self.terms[place].columns(self.values(place, rows)[0]) * multipliers[:, place, None]
            for place in range(self.n_curves, len(self.terms))
            if place not in self.group_places
        ]
        others = np.hstack([*further, self.working_linear(data.z, data) * factors[:, None]])
        splines = basis_of(self.terms[0].effect, [data.u])
        count = self.n_curves if self.terms[0].size else 0
        return BlockMatrix.of_products(splines, multipliers[:, :count], others)

    # The random effects

    @cached_property
    def group_places(self) -> dict[int, slice]:
        """The place of each random term, and that of its coefficients among all the groups'."""
        sizes = {
            place: len(term.effect.groups_)
            for place, term in enumerate(self.terms)
            if isinstance(term.effect, Random)
        }
        return dict(zip(sizes, consecutive(sizes.values()), strict=True))

    @property
    def n_groups(self) -> int:
        """The number of the random effects' coefficients."""
        return max((own.stop for own in self.group_places.values()), default=0)

    def groups(
        self, rows: Predictors, ridges: Array, factors: Array | float = 1.0
    ) -> Groups | None:
        """Give the working columns of any random effects, with each row times its factor."""
        blocks = []
        for place in self.group_places:
            block = basis_of(self.terms[place].effect, self.values(place, rows)[0])
            block.data *= factors * self.multiplier(place, rows)
            blocks.append(block)
        sizes = tuple(block.shape[1] for block in blocks)
        return Groups(sparse.hstack(blocks, "csr"), sizes, ridges) if blocks else None

    def groups_to_user(self, inverse: bool = False) -> sparse.csr_array:
        """Do as `to_user` for the groups' coefficients, or give that matrix's inverse."""
        places = list(self.group_places)
        by_effect = np.diag([1 / self.terms[place].scale for place in places])
        for j, place in enumerate(places):
            if centre := self.terms[place].centre:
                by_effect[places.index(self._twin(place) or 0), j] = -centre * by_effect[j, j]
        by_effect = np.linalg.inv(by_effect) if inverse else by_effect
        sizes = [own.stop - own.start for own in self.group_places.values()]
        blocks = [
            [value * sparse.eye_array(size) if value else None for value in row]
            for row, size in zip(by_effect, sizes, strict=True)
        ]
        return sparse.block_array(blocks, format="csr") if places else sparse.csr_array((0, 0))

    def working_linear(self, values: Array, data: Data) -> Array:
        """Give some values of the data's linear columns in their standard units."""
        centres, scales = _standard_units(data.z, data)
        return (values - centres) / scales

    def constant_of(self, place: int, data: Data) -> Array | None:
        """Give coefficients that make one term's effect 1 in every row, if any do."""
        if place < self.n_curves:  # B-splines sum to 1
            return np.ones(self.terms[place].size)
        columns = self.terms[place].columns(self.values(place, data.predictors())[0])
        return _combination(columns, np.ones(len(columns)))

    def priors(self, rows: float) -> list[Prior]:
        """Give the penalties among which this many rows choose, for each term's coefficients."""
        known: dict[object, Prior] = {}  # curves of the index with equal options share theirs
        priors = []
        for place, term in enumerate(self.terms):
            key = getattr(term.effect, "spline", None) if place < self.n_curves else place
            if key not in known:
                with users_method(term.effect, "roughness", "no arguments"):
                    known[key] = term.effect.smoothness_prior(len(term.to_basis), rows)
            priors.append(known[key].carried(term.to_basis))
        return priors

    def inequalities(self, data: Data) -> tuple[Array, Array]:
        """Give ``A`` and ``b`` of the shapes, as ``A c ≥ b`` on the user's coefficients."""
        pairs = [term.effect.shape_inequalities(len(term.to_basis)) for term in self.terms]
        blocks = [own @ term.to_basis for (own, _), term in zip(pairs, self.terms, strict=True)]
        matrix = block_diag(*blocks, np.empty((0, len(data.z_names))))
        return matrix, np.concatenate([bounds for _, bounds in pairs])


def basis_of(effect: Effect, values: Sequence[Array], size: int | None = None) -> Any:
    """Give a prepared effect's basis, dense or sparse, once it is checked."""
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


def _prepared(effect: Effect, values: Sequence[Array], pieces: int) -> Effect:
    for name, column in zip(effect.columns, values, strict=False):
        if column.min() == column.max():
            raise DataError(f"{name!r} is constant, so {effect.name!r} cannot be fitted; drop it.")
    twin = deepcopy(effect)
    with users_method(effect, "prepare", "a NumPy array for each column"):
        if isinstance(twin, Curve) and type(twin).prepare is Curve.prepare:
            twin.prepare_with_pieces(pieces, *values)
        else:
            twin.prepare(*values)
    return twin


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
    """Give each column's mean, and its standard deviation or 1 if it is constant."""
    centres, scales = mean_sd(columns, data.weights)
    return centres, np.where(np.ptp(columns, axis=0) > 0, scales, 1.0)


def free_constant(effect: Effect, basis: Any) -> Array | None:
    """Give coefficients that have no roughness and make the effect 1 in every row, if any do."""
    size = basis.shape[1]
    ones = np.ones(size)
    if type(effect) in (Curve, Surface):  # B-splines sum to 1
        return ones
    with users_method(effect, "roughness", "no arguments"):
        root = effect.roughness_root(size)
    if np.allclose(basis @ ones, 1) and np.abs(root @ ones).sum() <= 1e-7 * np.abs(root).sum():
        return ones
    free = null_space(root) if len(root) else np.eye(size)
    shares = _combination(basis @ free, np.ones(basis.shape[0]))
    return None if shares is None else free @ shares


def _shares_of_intercept(multipliers: dict[int, Array], data: Data) -> dict[int, float]:
    """Give the combination of these multipliers that is 1, if they are to hold the intercept.

    Curves for all the groups of a factor do so in a model without an index, unless the groups have
    linear columns too. Each curve is then its group's own, level and all. Of several such factors,
    the first is taken.
    """
    if data.has_index:
        return {}
    linear = np.c_[np.ones(len(data.y)), data.z]
    free: dict[int, Array] = {}
    for j, by in multipliers.items():
        earlier = np.column_stack([data.z, *free.values()])
        if _combination(linear, by) is None and _combination(earlier, by) is None:
            free[j] = by
        if j in free and (shares := _combination(np.c_[*free.values()], linear[:, 0])) is not None:
            sizes = np.abs(shares) * [np.abs(each).max() for each in free.values()]
            return {k: s for k, s, size in zip(free, shares, sizes, strict=True) if size > 1e-9}
    return {}


def _combination(columns: Array, target: Array) -> Array | None:
    """Give the combination of some columns that is the target, if there is one."""
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    shares = np.linalg.lstsq(columns / lengths, target, rcond=None)[0] / lengths
    is_exact = np.linalg.norm(columns @ shares - target) <= 1e-9 * np.linalg.norm(target)
    return shares if is_exact else None
