"""The distributed, thresholded matrix. Every operation is collective, and none changes its operands."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .algebra import Formula, evaluate, transposed
from .block import LIKE, Block, gather
from .comm import Later
from .exchange import in_window
from .partition import Partition
from .reductions import reduce_rows, row_dots, times_vector
from .simd import TILE
from .vector import Vector

Terms = Sequence[tuple[float, "Matrix"]]


class Matrix:
    """A real sparse matrix of 8 x 8 tiles, of which each rank holds a block of rows. Make one with `from_scipy`.

    A tile is dropped when its Frobenius norm is below `threshold`. Results take the looser threshold of their
    operands unless one is given. A NumPy vector is whole and alike on all ranks; a `Vector` is divided like the rows.
    """

    __array_ufunc__ = None  # so that `numpy scalar * matrix` comes here

    def __init__(
        self, block: Block, rows: Partition, columns: Partition, threshold: float, symmetric: bool = False
    ) -> None:
        self.block, self.rows, self.columns, self.threshold, self.symmetric = block, rows, columns, threshold, symmetric
        if not 0 <= threshold < np.inf:
            raise ValueError(f"The threshold must be 0 or a positive number, not {threshold}.")
        self.dtype: np.dtype = block.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    def __repr__(self) -> str:
        return f"<ellpack.Matrix {self.shape}, {self.dtype}, threshold {self.threshold:g}>"

    def _like(self, block: Block, threshold: float | None = None) -> Matrix:
        return Matrix(
            block, self.rows, self.columns, self.threshold if threshold is None else threshold, self.symmetric
        )

    def with_columns(self, columns: Partition) -> Matrix:
        """The same matrix, for use with others whose columns are shared out in this way."""
        if columns.window is self.columns.window or columns.comm.size == 1:
            return self
        block = self.block.leading(1e-45)
        block.partners, used = None, block.norms > 0
        block.columns[used] = columns.window.renumber(self.columns.window.tiles[block.columns[used]])
        return Matrix(block, self.rows, columns, self.threshold, self.symmetric and columns.matches(self.rows))

    # Algebra

    def multiply(
        self,
        other: Matrix,
        *,
        scale: float = 1.0,
        plus: Terms = (),
        shift: float = 0.0,
        symmetric: bool = False,
        pattern: Matrix | None = None,
        beyond: float | None = None,
        threshold: float | None = None,
    ) -> Matrix:
        """scale · self · other + Σ weight · matrix for the pairs in `plus` + shift · 1, in one pass.

        With `symmetric` the caller vouches that the result is symmetric, and only half of it is formed. With a
        `pattern`, only the tiles that this matrix has are formed, and those of which some term is as large as `beyond`.
        Without one, `beyond` alone decides for the terms of the product.
        """
        if self.columns.size != other.rows.size:
            raise ValueError(f"Cannot multiply matrices of shapes {self.shape} and {other.shape}.")
        if self.dtype != other.dtype or any(term.dtype != self.dtype for _, term in plus):
            a, b, *terms = (matrix.astype(np.float64) for matrix in (self, other, *(term for _, term in plus)))
            plus = [(weight, term) for (weight, _), term in zip(plus, terms, strict=True)]
        else:
            a, b = self, other
        _check_fit(a.rows, b.columns, [term for _, term in plus] + ([pattern] if pattern else []), shift or symmetric)
        threshold = max(a.threshold, b.threshold) if threshold is None else threshold
        addends = [(weight, term.with_columns(b.columns).block) for weight, term in plus]
        formula = Formula(threshold, addends=addends, shift=shift, beyond=beyond, symmetric=symmetric)
        formula.pattern = pattern.with_columns(b.columns).block if pattern else None
        if scale != 0:
            formula.factors, formula.scale = (a.with_columns(b.rows), b), scale
        a.rows.comm.products += 1
        return Matrix(evaluate(formula, a.rows, b.columns, a.dtype), a.rows, b.columns, threshold, symmetric)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Matrix):
            return self.multiply(other, symmetric=other is self and self.symmetric)
        if isinstance(other, Vector):
            return self._times_vector(other)
        other = np.asarray(other)
        if other.ndim == 2:
            return np.stack([self @ column for column in other.T], axis=1)
        return self.rows.replicate(self._times_vector(other))

    def _times_vector(self, vector: Vector | np.ndarray) -> Vector:
        values = in_window(self, self.columns.by_tile(vector, np.dtype(float)))
        return self.rows.divided(reduce_rows(times_vector, self.block, values, False))

    def __add__(self, other: Matrix) -> Matrix:
        return combine([(1, self), (1, other)]) if isinstance(other, Matrix) else NotImplemented

    def __sub__(self, other: Matrix) -> Matrix:
        return combine([(1, self), (-1, other)]) if isinstance(other, Matrix) else NotImplemented

    def __mul__(self, factor: Any) -> Matrix:
        """Drops no tile, however small the factor."""
        if not isinstance(factor, Real):
            return NotImplemented
        return self._like(combine([(float(factor), self)], threshold=0).block)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Matrix:
        return self * (1 / divisor)

    def __neg__(self) -> Matrix:
        return self * -1

    def scale_rows(self, factors: Vector | np.ndarray, threshold: float | None = None) -> Matrix:
        """diag(factors) · self."""
        threshold = self.threshold if threshold is None else threshold
        formula = Formula(threshold, addends=[(1, self.block)], row_factors=self.rows.by_tile(factors, self.dtype))
        return Matrix(evaluate(formula, self.rows, self.columns, self.dtype), self.rows, self.columns, threshold)

    def transpose(self) -> Matrix:
        if self.symmetric:
            return self
        return Matrix(transposed(self.block, self.rows, self.columns), self.columns, self.rows, self.threshold)

    T = property(transpose)

    def astype(self, dtype: Any) -> Matrix:
        dtype = checked_dtype(dtype)
        return self if dtype == self.dtype else self._like(self.block.copy(dtype, self.block.norms > 0))

    def truncated(self, threshold: float, copy: bool = True) -> Matrix:
        """With this threshold: a `copy` in no more memory than it needs, or else a view that holds all of ours."""
        block, least = self.block, max(threshold, 1e-45)
        return self._like(block.copy(self.dtype, block.norms >= least) if copy else block.leading(least), threshold)

    def restricted(self, rows: Vector | np.ndarray, columns: Vector | np.ndarray | None = None) -> Matrix:
        """Only the tiles that touch a row, and a column, at which these vectors are true. By default, any column."""
        block, symmetric = self.block, self.symmetric and columns is rows
        chosen = (block.norms > 0) & self.rows.by_tile(rows, np.dtype(bool)).max(axis=1, keepdims=True)
        if columns is not None:
            touched = in_window(self, self.columns.by_tile(columns, np.dtype(bool))).max(axis=1)
            chosen[chosen] = touched[block.columns[chosen]]
        return Matrix(block.copy(self.dtype, chosen), self.rows, self.columns, self.threshold, symmetric)

    # Vectors and numbers. One that is asked for `later` shares a collective call with others.

    def divided_row_dots(self, other: Matrix) -> Vector:
        """The diagonal of self · otherᵀ."""
        _check_fit(self.rows, self.columns, [other], False)
        return self._squares if other is self else self._dots_with(other.with_columns(self.columns).block)

    def _dots_with(self, other: Block) -> Vector:
        tiles = len(self.columns.window.tiles)
        return self.rows.divided(reduce_rows(row_dots, self.block, LIKE[other.dtype], other.arrays, tiles))

    @cached_property
    def _squares(self) -> Vector:
        return self._dots_with(self.block)

    def row_dots(self, other: Matrix) -> np.ndarray:
        return self.rows.replicate(self.divided_row_dots(other))

    def dot_later(self, other: Matrix) -> Later[float]:
        return self.divided_row_dots(other).sum_later()

    def dot(self, other: Matrix) -> float:
        """The trace of self · otherᵀ, without the product."""
        return self.dot_later(other)()

    @cached_property
    def _diagonal(self) -> Vector:
        block, own = self.block, np.arange(self.rows.first, self.rows.last, dtype=np.int32)
        rows, slots = np.nonzero((block.columns == self.columns.window.renumber(own)[:, None]) & (block.norms > 0))
        diagonal, tiles = np.zeros((len(own), TILE)), np.empty((len(rows), TILE * TILE), self.dtype)
        diagonal[rows] = gather(block.tiles[rows, slots], tiles)[:, :: TILE + 1]
        return self.rows.divided(diagonal)

    def divided_diagonal(self) -> Vector:
        return self._diagonal

    def diagonal(self) -> np.ndarray:
        return self.rows.replicate(self._diagonal)[: min(self.shape)]

    def trace_later(self) -> Later[float]:
        return self._diagonal.sum_later()

    def trace(self) -> float:
        return self.trace_later()()

    def norm(self) -> float:
        """The Frobenius norm."""
        return self.dot(self) ** 0.5

    @cached_property
    def _tile_count(self) -> Later[float]:
        return self.rows.comm.sum_later(float(self.block.size))

    @cached_property
    def _largest_row(self) -> Later[float]:
        norms = self.block.norms
        return self.rows.comm.max_later(float(np.einsum("rs,rs->r", norms, norms).max(initial=0)))

    def row_norm_later(self) -> Later[float]:
        squared = self._largest_row
        return lambda: squared() ** 0.5

    def row_norm(self) -> float:
        """An upper bound of the Frobenius norm of any tile row. Its square bounds every tile of self · selfᵀ."""
        return self._largest_row() ** 0.5

    def spectral_bounds(self) -> tuple[float, float]:
        """Gershgorin's bounds, between which the real parts of all eigenvalues lie."""
        _check_fit(self.rows, self.columns, [], True)
        diagonal, ones = self._diagonal, np.ones((len(self.columns.window.tiles), TILE))
        radii = self.rows.divided(reduce_rows(times_vector, self.block, ones, True)) - abs(diagonal)
        lowest, highest = (radii - diagonal).max_later(), (diagonal + radii).max_later()
        return -lowest(), highest()

    def row_entries_later(self) -> Later[float]:
        tiles, rows, most = self._tile_count, max(1, self.rows.tiles), self.columns.size
        return lambda: min(TILE * tiles() / rows, most)

    def row_entries(self) -> float:
        """The mean number of entries stored for a row, zeros within tiles included."""
        return self.row_entries_later()()

    def divided_row_tiles(self) -> Vector:
        """The number of tiles in each tile row."""
        return Vector(self.block.counts, self.rows.comm)

    def row_tiles(self) -> np.ndarray:
        return self.rows.replicate(self.rows.divided(np.repeat(self.block.counts, TILE)))[::TILE]

    # Conversion

    def local_entries(self, least: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of this rank's entries that are larger in size than `least`. Not collective."""
        local, slots = np.nonzero(self.block.norms > least)
        tiles = gather(self.block.tiles[local, slots], np.empty((len(local), TILE, TILE), self.dtype))
        found = np.flatnonzero(~(abs(tiles) <= least))
        tile, i, j = found // TILE**2, found // TILE % TILE, found % TILE
        rows = TILE * (local + self.rows.first)
        columns = TILE * self.columns.window.tiles[self.block.columns[local, slots]].astype(np.int64)
        rows, columns, values = rows[tile] + i, columns[tile] + j, tiles.take(found)
        inside = (rows < self.rows.size) & (columns < self.columns.size)  # 0 · NaN reaches the padding
        return rows[inside], columns[inside], values[inside]

    def to_scipy(self) -> Any:
        """The whole matrix in CSR format, on every rank."""
        from scipy.sparse import csr_matrix

        rows, columns, values = map(np.concatenate, zip(*self.rows.comm.allgather(self.local_entries()), strict=True))
        return csr_matrix((values, (rows, columns)), shape=self.shape)

    def to_dense(self) -> np.ndarray:
        """The whole matrix, on every rank."""
        return self.to_scipy().toarray()


def checked_dtype(dtype: Any) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"Matrices hold float32 or float64, not {np.dtype(dtype)}.")
    return np.dtype(dtype)


def _check_fit(rows: Partition, columns: Partition, matrices: Sequence[Matrix], square: float) -> None:
    for matrix in matrices:
        if matrix.shape != (rows.size, columns.size):
            raise ValueError(f"The shapes {(rows.size, columns.size)} and {matrix.shape} do not match.")
        if not matrix.rows.matches(rows):
            raise ValueError("The matrices' rows lie on different ranks. Make them with the same partition.")
    if square and not rows.matches(columns):
        raise ValueError(f"This needs a square matrix with one partition, not shape {(rows.size, columns.size)}.")


def combine(terms: Terms, shift: float = 0.0, threshold: float | None = None) -> Matrix:
    """Σ weight · matrix + shift · 1, in one pass."""
    if not (matrices := [matrix for _, matrix in terms]):
        raise ValueError("There must be at least one matrix to combine.")
    if any(matrix.dtype != matrices[0].dtype for matrix in matrices):
        return combine([(weight, matrix.astype(np.float64)) for weight, matrix in terms], shift, threshold)
    rows, columns = matrices[0].rows, matrices[0].columns
    _check_fit(rows, columns, matrices, shift)
    threshold = max(matrix.threshold for matrix in matrices) if threshold is None else threshold
    addends = [(weight, matrix.with_columns(columns).block) for weight, matrix in terms]
    block = evaluate(Formula(threshold, addends=addends, shift=shift), rows, columns, matrices[0].dtype)
    return Matrix(block, rows, columns, threshold, all(matrix.symmetric for matrix in matrices))
