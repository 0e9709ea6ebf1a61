"""A banded design, held as one small dense block for each set of rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..support._algebra import block_diag, consecutive, summing_by
from ..support._stats import Array

_MOST_DENSE = 60_000  # entries, up to which one dense block is quicker than a loop over pieces
_ROWS_AT_ONCE = 8192  # so that a block's residuals stay in the processor's cache
_FEWEST_ROWS = 50  # of an average block


class Block(NamedTuple):
    """Some rows of a design. They are 0 outside ``columns``."""

    rows: slice | Array
    columns: Any  # their positions; a dense design has a slice of them all
    values: Array


@dataclass(frozen=True)
class Lazy:
    """Blocks that are too large to keep, and are made again whenever they are gone through."""

    make: Callable[[], Iterator[Block]]

    def __iter__(self) -> Iterator[Block]:
        return self.make()


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix ``D = B T``, where every row of ``B`` lies in one of the blocks.

    Only four B-splines are not 0 at any point. So with a block for each piece of a spline, the work
    on a row does not grow with the number of pieces. Centring a curve would fill its columns in,
    so that is left to ``T``.
    """

    blocks: Iterable[Block]  # which can be gone through any number of times
    shape: tuple[int, int]
    to_basis: Any = None  # T, dense or sparse; None stands for the identity

    @classmethod
    def of_dense(cls, values: Array) -> Self:
        """Hold a matrix as one block."""
        return cls([Block(slice(None), np.arange(values.shape[1]), values)], values.shape)

    @classmethod
    def of_products(
        cls, bases: Sequence[Any], multipliers: Array, to_basis: Sequence[Array] = ()
    ) -> Self:
        """Build ``(m_1 B_1 T_1, …, m_k B_k T_k)`` from ``k`` bases and (n, k) multipliers."""
        n = len(multipliers)
        places = consecutive(basis.shape[1] for basis in bases)
        is_small = n * places[-1].stop <= _MOST_DENSE
        users: dict[int, list[int]] = {}
        for j, basis in enumerate(bases):
            users.setdefault(id(basis), []).append(j)
        distinct = [(_banded_or_dense(bases[own[0]], is_small), own) for own in users.values()]

        blocks = []
        for rows in _cells([basis for basis, _ in distinct if sparse.issparse(basis)], n, is_small):
            columns, values = [], []
            for basis, own in distinct:
                used, part = _on_rows(basis, rows)
                columns += [places[j].start + used for j in own]
                products = multipliers[rows][:, own, None] * part[:, None, :]
                values.append(products.reshape(len(part), -1))
            blocks.append(Block(rows, np.concatenate(columns), np.hstack(values)))

        if all(each.shape[0] == each.shape[1] for each in to_basis):
            return cls(blocks, (n, places[-1].stop))
        matrix = block_diag(*to_basis)
        return cls(blocks, (n, matrix.shape[1]), matrix if is_small else sparse.csr_array(matrix))

    @classmethod
    def side_by_side(cls, matrices: Sequence["BlockMatrix"], factors: Array) -> Self:
        """Join matrices whose blocks have the same rows, each times its column of factors."""
        places = consecutive(each.width for each in matrices)

        def blocks() -> Iterator[Block]:
            for parts in zip(*(each.blocks for each in matrices), strict=True):
                own = list(zip(parts, places, factors[parts[0].rows].T, strict=True))
                columns = np.concatenate([place.start + part.columns for part, place, _ in own])
                values = np.hstack([part.values * factor[:, None] for part, _, factor in own])
                yield Block(parts[0].rows, columns, values)

        to_basis = [sparse.csr_array(m.expanded(np.eye(m.shape[1]))) for m in matrices]
        shape = len(factors), sum(each.shape[1] for each in matrices)
        is_plain = all(each.to_basis is None for each in matrices)
        return cls(Lazy(blocks), shape, None if is_plain else sparse.block_diag(to_basis, "csr"))

    def column(self, value: float) -> "BlockMatrix":
        """A constant column, in blocks of this matrix's rows."""
        one = np.zeros(1, int)
        return BlockMatrix(
            Lazy(
                lambda: (
                    Block(b.rows, one, np.full((len(b.values), 1), value)) for b in self.blocks
                )
            ),
            (self.shape[0], 1),
        )

    @property
    def width(self) -> int:
        """The number of columns of ``B``."""
        return self.shape[1] if self.to_basis is None else self.to_basis.shape[0]

    def expanded(self, coefficients: Array) -> Array:
        """``T c``."""
        return coefficients if self.to_basis is None else self.to_basis @ coefficients

    def contracted(self, products: Array) -> Array:
        """``T'v``."""
        return products if self.to_basis is None else self.to_basis.T @ products

    def __matmul__(self, coefficients: Array) -> Array:
        coefficients = self.expanded(coefficients)
        out = np.empty((self.shape[0], *coefficients.shape[1:]))
        for rows, columns, values in self.blocks:
            out[rows] = values @ coefficients[columns]
        return out

    def transposed_times(self, vectors: Array) -> Array:
        """``D'v``, for a vector or a matrix."""
        out = np.zeros((self.width, *vectors.shape[1:]))
        for rows, columns, values in self.blocks:
            out[columns] += values.T @ vectors[rows]
        return self.contracted(out)

    def gram(self, weights: Array, other: "BlockMatrix | None" = None) -> Array:
        """``D'WD``, or ``D'W`` times a matrix that differs only in its values."""
        out = np.zeros((self.width, self.width))
        others = None if other is None else iter(other.blocks)
        for rows, columns, values in self.blocks:
            right = values if others is None else next(others).values
            out[columns[:, None], columns] += (values.T * weights[rows]) @ right
        return self.contracted(self.contracted(out).T).T

    def quadratic_forms(self, matrix: Array) -> Array:
        """``d_i' M d_i`` for each row."""
        matrix = self.expanded(self.expanded(matrix).T).T
        out = np.empty(self.shape[0])
        for rows, columns, values in self.blocks:
            out[rows] = np.einsum("ij,ij->i", values @ matrix[columns[:, None], columns], values)
        return out

    def sums(self, summing: Any) -> Array:
        """``S D`` as a dense array, for a sparse ``S`` that adds rows up."""
        if self._is_dense:
            ((_, columns, values),) = self.blocks
            return self.contracted((summing @ values).T[np.argsort(columns)]).T
        return self.contracted((summing @ self.sparse_basis).toarray().T).T

    @property
    def _is_dense(self) -> bool:
        rows = next(iter(self.blocks)).rows
        return isinstance(rows, slice) and rows == slice(None)

    def score_covariance(self, scores: Array, counts: Array, clusters: Array | None) -> Array:
        """Estimate the covariance of ``D'(counts · scores)``, for scores of mean 0.

        The rows are independent, or else the clusters are.
        """
        if clusters is None:
            return self.gram(counts * scores**2)
        summing = summing_by(clusters, counts * scores)
        if self._is_dense:
            return (sums := self.sums(summing)).T @ sums
        sums = summing.tocsr() @ self.sparse_basis
        return self.contracted(self.contracted((sums.T @ sums).toarray()).T).T

    @cached_property
    def sparse_basis(self) -> sparse.csr_array:
        """``B``."""
        every = np.arange(self.shape[0])
        parts = [
            (np.repeat(every[rows], len(columns)), np.tile(columns, len(values)), values.ravel())
            for rows, columns, values in self.blocks
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (self.shape[0], self.width))
        matrix.eliminate_zeros()
        return matrix

    def tocsr(self) -> sparse.csr_array:
        """``D`` itself, as SciPy's sparse arrays give it."""
        if self.to_basis is None:
            return self.sparse_basis
        return self.sparse_basis @ sparse.csr_array(self.to_basis)


def _banded_or_dense(basis: Any, is_small: bool) -> Any:
    """Keep a basis sparse only if its rows store equally many entries, as B-splines' do."""
    if sparse.issparse(basis) and (is_small or np.ptp(np.diff(basis.indptr))):
        return basis.toarray()
    return basis


def _cells(banded: Sequence[sparse.csr_array], n: int, is_small: bool) -> Iterator[slice | Array]:
    """Cut the range of each basis into stretches, and yield the rows of each cell of that grid.

    There are about as many cells as the largest basis has functions.
    """
    if is_small:
        yield slice(None)
        return
    cells = np.zeros(n, int)
    room = float(max(min(max((each.shape[1] for each in banded), default=1), n / _FEWEST_ROWS), 1))
    for done, basis in enumerate(banded):
        count = int(room ** (1 / (len(banded) - done)) + 1e-9)
        room /= count
        cells = cells * count + basis.indices[basis.indptr[:-1]] * count // basis.shape[1]
    in_order = bool((cells[1:] >= cells[:-1]).all())
    order = np.argsort(cells, kind="stable")
    firsts = np.flatnonzero(np.diff(cells[order], prepend=-1, append=-1))
    for start, stop in pairwise(np.union1d(firsts, np.arange(0, n, _ROWS_AT_ONCE))):
        yield slice(start, stop) if in_order else order[start:stop]


def _on_rows(basis: Any, rows: slice | Array) -> tuple[Array, Array]:
    """The columns that some rows of a basis use, and those rows' values in them."""
    if not sparse.issparse(basis):
        return np.arange(basis.shape[1]), basis[rows]
    places = basis.indices.reshape(basis.shape[0], -1)[rows]
    entries = basis.data.reshape(basis.shape[0], -1)[rows]
    if (places == places[0]).all():
        return places[0], entries
    is_used = np.bincount(places.ravel()) > 0
    values = np.zeros((len(places), np.count_nonzero(is_used)))
    np.put_along_axis(values, (np.cumsum(is_used) - 1)[places], entries, axis=1)
    return np.flatnonzero(is_used), values
