"""Between lists of entries and matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from .algebra import Formula, evaluate
from .block import Block
from .comm import Communicator
from .jit import compiled
from .matrix import Matrix, checked_dtype
from .partition import Partition
from .simd import TILE
from .threads import map_ranges

_AREA = TILE * TILE


@compiled
def _find_tiles(
    rows: np.ndarray, columns: np.ndarray, place_of: np.ndarray, first: int, last: int, tiles: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Group the entries of tile rows [first, last) by tile row, and number the tiles of each.

    Returns the entries in that order, where each tile row starts among them, their offsets (tile column · _AREA + place
    in the tile), and each row's count of tiles. Indices are unsigned, so that a division is compiled to a shift.
    """
    starts = np.zeros(last - first + 2, np.int64)
    for row in rows:
        if first <= place_of[row] // TILE < last:
            starts[place_of[row] // TILE - first + 2] += 1
    for row in range(2, len(starts)):
        starts[row] += starts[row - 1]
    order, offsets = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.uint32)
    for entry in range(len(rows)):
        i, j = np.uint32(place_of[np.uint64(rows[entry])]), np.uint32(place_of[np.uint64(columns[entry])])
        if first <= i // TILE < last:
            counter = np.uint64(i // TILE - first + 1)
            target = np.uint64(starts[counter])
            order[target], offsets[target] = entry, j // TILE * _AREA + i % TILE * TILE + j % TILE
            starts[counter] += 1
    counts, seen_in = np.zeros(last - first, np.int32), np.full(tiles, -1, np.int32)
    for row in range(last - first):
        for place in range(starts[row], starts[row + 1]):
            column = offsets[np.uint64(place)] // _AREA
            counts[row] += seen_in[np.uint64(column)] != row
            seen_in[np.uint64(column)] = row
    return order, starts[:-1], offsets, counts


@compiled
def _transfer(
    layout: tuple[np.ndarray, np.ndarray, np.ndarray],
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    entries: np.ndarray,
    into_block: bool,
    tiles: int,
    start: int,
    stop: int,
) -> None:
    """Add the entries into an empty block, unsorted, or else read them from a block."""
    order, starts, offsets = layout
    values, columns, counts = block
    slot_of = np.full(tiles, -1, np.int32)
    for row in range(start, stop):
        for slot in range(counts[row]):
            slot_of[columns[row, slot]] = slot
        for place in range(starts[row], starts[row + 1]):
            offset, entry = offsets[np.uint64(place)], order[np.uint64(place)]
            column, within = np.uint64(offset // _AREA), np.uint64(offset % _AREA)
            if into_block:
                if slot_of[column] < 0:
                    slot_of[column], columns[row, counts[row]] = counts[row], column
                    for element in range(_AREA):
                        values[row, counts[row], element] = 0
                    counts[row] += 1
                values[row, np.uint64(slot_of[column]), within] += entries[entry]
            elif slot_of[column] >= 0:
                entries[entry] = values[row, np.uint64(slot_of[column]), within]
        for slot in range(counts[row]):
            slot_of[columns[row, slot]] = -1


class Entries:
    """A list of positions, for making matrices from values at them and reading values back. Nothing is collective.

    Positions may repeat; their values add up. Those in another rank's rows are ignored, and read back as zero. With
    `place_of`, index i of the list is row and column `place_of[i]` of the matrix.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        partition: Partition,
        column_partition: Partition | None = None,
        place_of: np.ndarray | None = None,
    ) -> None:
        self._rows, self._columns, self._size = partition, column_partition or partition, len(rows)
        if place_of is None:
            place_of = np.arange(max(self._rows.size, self._columns.size))
        for index, size in ((rows, self._rows.size), (columns, self._columns.size)):
            if np.shape(index) != (self._size,) or (self._size and not 0 <= np.min(index) <= np.max(index) < size):
                raise ValueError(f"Rows and columns must be lists of one length, here of indices from 0 to {size - 1}.")
        indices = (np.ascontiguousarray(index, np.int32) for index in (rows, columns, place_of))
        order, starts, offsets, counts = _find_tiles(*indices, partition.first, partition.last, self._columns.tiles)
        self._layout, self._width = (order, starts, offsets), int(counts.max(initial=1))

    def _transfer(self, block: Block, entries: np.ndarray, into_block: bool) -> None:
        rows, arrays = len(block.counts), block.flat_arrays
        map_ranges(
            lambda start, stop: _transfer(self._layout, arrays, entries, into_block, self._columns.tiles, start, stop),
            rows,
            1 + 3000 // self._width,
        )

    def assemble(
        self, values: np.ndarray, threshold: float, dtype: Any = np.float64, symmetric: bool = False
    ) -> Matrix:
        """The matrix with these values. With `symmetric` the caller vouches that it is."""
        if np.shape(values) != (self._size,):
            raise ValueError(f"There are {self._size} positions, but the values have shape {np.shape(values)}.")
        unsorted = Block(self._rows.local_tiles, self._width, checked_dtype(dtype))
        unsorted.counts[:] = 0
        self._transfer(unsorted, np.ascontiguousarray(values, float), True)
        block = evaluate(Formula(threshold, addends=[(1, unsorted)]), self._rows, self._columns, np.dtype(dtype))
        return Matrix(block, self._rows, self._columns, threshold, symmetric)

    def extract(self, matrix: Matrix) -> np.ndarray:
        """The matrix's values at the positions."""
        if not matrix.rows.matches(self._rows) or matrix.columns.size != self._columns.size:
            raise ValueError("The matrix has another shape or partition than the list of positions.")
        values = np.zeros(self._size)
        self._transfer(matrix.block, values, False)
        return values


def from_entries(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    partition: Partition,
    threshold: float = 0.0,
    dtype: Any = np.float64,
) -> Matrix:
    """The square matrix that is the sum of the entries that the ranks give. Any rank may give any entry."""
    table = np.stack([rows, columns, values], axis=1, dtype=float)
    if partition.comm.max(float(((table[:, :2] < 0) | (table[:, :2] >= partition.size)).any())):
        raise ValueError(f"Rows and columns must lie between 0 and {partition.size - 1}.")
    outgoing = {rank: table[at].ravel().view(np.uint8) for rank, at in partition.split(table[:, 0] // TILE).items()}
    received = [buffer.view(float) for buffer in partition.comm.start_exchange(outgoing)().values()]
    rows, columns, values = np.concatenate([np.empty(0), *received]).reshape(-1, 3).T
    return Entries(rows, columns, partition).assemble(values, threshold, dtype)


def from_scipy(matrix: Any, threshold: float = 0.0, dtype: Any = None, comm: Communicator | None = None) -> Matrix:
    """A SciPy sparse matrix, which every rank passes whole, with its rows in the order given.

    Single precision stays single, and all else becomes double, unless `dtype` is given. Symmetry is noticed.
    """
    from scipy.sparse import coo_matrix

    if np.ndim(matrix) != 2 or np.iscomplexobj(matrix):
        raise ValueError("The matrix must be real and have two dimensions.")
    listed = coo_matrix(matrix)
    dtype = dtype or (np.float32 if listed.dtype == np.float32 else np.float64)
    rows = Partition(listed.shape[0], comm)
    columns = rows if listed.shape[1] == rows.size else Partition(listed.shape[1], comm)
    symmetric = False
    if columns is rows and listed.nnz:
        exact = listed.tocsr().astype(float)
        symmetric = bool(abs(exact - exact.T).max() <= 8 * np.finfo(dtype).eps * abs(exact).max() < np.inf)
    return Entries(listed.row, listed.col, rows, columns).assemble(listed.data, threshold, dtype, symmetric)


def from_dense(array: Any, threshold: float = 0.0, dtype: Any = None, comm: Communicator | None = None) -> Matrix:
    """As `from_scipy`, for a dense array."""
    return from_scipy(np.asarray(array), threshold, dtype, comm)


def identity(partition: Partition, threshold: float = 0.0, dtype: Any = np.float64) -> Matrix:
    block = evaluate(Formula(threshold, shift=1.0), partition, partition, checked_dtype(dtype))
    return Matrix(block, partition, partition, threshold, symmetric=True)
