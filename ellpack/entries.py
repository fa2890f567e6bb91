"""Between lists of entries and matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import carray

from . import simd
from .algebra import Formula, evaluate
from .arena import empty
from .block import LIKE, Block, Pile
from .comm import Communicator
from .jit import compiled
from .matrix import Matrix, checked_dtype
from .partition import Partition
from .route import sent
from .simd import TILE, uint64
from .wire import Partners

_AREA = TILE * TILE


@compiled
def _place(place_of: np.ndarray | None, index: int) -> int:
    return index if place_of is None else place_of[np.uint32(index)]


@compiled
def _find_runs(indices: tuple, place_of: np.ndarray | None, first: int, places: np.ndarray, runs: np.ndarray) -> int:
    """Neighbours in the list mostly share a tile. Give each entry the number of its run, and each run its tile."""
    (rows, columns), count, row, column = indices, 0, -1, -1
    for entry in range(len(rows)):
        i, j = _place(place_of, rows[entry]) >> 3, _place(place_of, columns[entry]) >> 3
        runs[uint64(count), 0], runs[uint64(count), 1], runs[uint64(count), 2] = i - first, j, 0
        count += (i != row) | (j != column)
        row, column, places[entry] = i, j, count - 1
    return count


@compiled
def _number_tiles(runs: np.ndarray, rows: int, column_tiles: int) -> np.ndarray:
    """Give each run in this rank's `rows` the number of its tile, from 1 and row by row. Returns the tiles' places."""
    starts = np.zeros(rows + 2, np.int64)
    for run in range(len(runs)):
        if 0 <= runs[run, 0] < rows:
            starts[uint64(runs[run, 0] + 2)] += 1
    for row in range(2, len(starts)):
        starts[row] += starts[row - 1]
    order = np.empty(starts[-1], np.uint32)
    for run in range(len(runs)):
        if 0 <= runs[run, 0] < rows:
            order[uint64(starts[uint64(runs[run, 0] + 1)])] = run
            starts[uint64(runs[run, 0] + 1)] += 1
    labels, number_of, tiles = np.empty((len(order) + 1, 2), np.int32), np.zeros(column_tiles, np.int32), 0
    for row in range(rows):
        before = tiles
        for run in order[starts[row] : starts[row + 1]]:
            j = uint64(runs[run, 1])
            labels[uint64(tiles), 0], labels[uint64(tiles), 1] = row, j
            new = number_of[j] <= before
            tiles += new
            runs[run, 2] = number_of[j] = tiles if new else number_of[j]
    return labels[:tiles].copy()


@compiled
def _place_entries(indices: tuple, place_of: np.ndarray | None, runs: np.ndarray, places: np.ndarray) -> None:
    """From each entry's run to its place: tile · _AREA + its offset in the tile. Tile 0 takes other ranks' entries."""
    rows, columns = indices
    for entry in range(len(places)):
        i, j = _place(place_of, rows[entry]), _place(place_of, columns[entry])
        places[entry] = runs[places[entry], 2] * _AREA + (i & 7) * TILE + (j & 7)


@compiled
def _add_up(places: np.ndarray, values: np.ndarray, flat: np.ndarray) -> None:
    for entry in range(len(places)):
        flat[places[entry]] += values[entry]


@compiled
def _pile_up(flat: np.ndarray, given: np.ndarray, threshold: float, pages: np.ndarray, labels: np.ndarray) -> int:
    """Copy the tiles from 1 on that pass the threshold, and return their number."""
    used = 0
    for number in range(len(given)):
        tile = simd.load(flat, np.int64(flat.ctypes.data) + (number + 1) * _AREA * flat.itemsize)
        norm = np.sqrt(simd.squared_norm(tile))
        simd.store(tile, simd.tile_address(flat, pages, used))
        labels[used, 0], labels[used, 1] = given[number, 0], given[number, 1]
        labels[used, 2] = simd.size_class(np.float32(norm))
        used += not norm < threshold
    return used


@compiled
def _read_out(
    like: np.ndarray, block: tuple, labels: np.ndarray, column_tiles: int, places: np.ndarray, values: np.ndarray
) -> None:
    tiles, columns, counts = block
    zeros = np.zeros(_AREA, like.dtype)
    nothing = np.int64(zeros.ctypes.data)
    address_of, addresses, number = np.full(column_tiles, nothing), np.full(len(labels) + 1, nothing), 0
    for row in range(len(counts)):
        for slot in range(counts[row]):
            address_of[columns[row, slot]] = tiles[row, slot]
        while number < len(labels) and labels[number, 0] == row:
            addresses[number + 1] = address_of[labels[number, 1]]
            number += 1
        for slot in range(counts[row]):
            address_of[columns[row, slot]] = nothing
    for entry in range(len(places)):
        tile = carray(simd.as_pointer(addresses[places[entry] >> 6]), _AREA, like.dtype)
        values[entry] = tile[uint64(places[entry] & (_AREA - 1))]
    zeros[0] = 0  # keeps it alive while its address is in use


class Entries:
    """A list of positions, for making matrices from values at them and reading values back. Nothing is collective.

    Positions may repeat; their values add up. Those in another rank's rows are ignored, and read back as zero. With
    `place_of`, index i of the list is row and column `place_of[i]` of the matrix. `partners` spares the first product
    the search for them: it is what `Communicator.partners` gives for the owners of the columns, or of more.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        partition: Partition,
        column_partition: Partition | None = None,
        place_of: np.ndarray | None = None,
        partners: Partners | None = None,
    ) -> None:
        self._rows, self._columns, self._size = partition, column_partition or partition, len(rows)
        self._partners, window = partners, self._columns.window
        for index, size in ((rows, self._rows.size), (columns, self._columns.size)):
            if np.shape(index) != (self._size,) or (self._size and not 0 <= np.min(index) <= np.max(index) < size):
                raise ValueError(f"Rows and columns must be lists of one length, here of indices from 0 to {size - 1}.")
        indices = tuple(np.ascontiguousarray(index, np.int32) for index in (rows, columns))
        place_of = None if place_of is None else np.ascontiguousarray(place_of, np.int32)
        self._places, runs = empty(self._size, np.uint32), empty(3 * (self._size + 1), np.int32).reshape(-1, 3)
        found = runs[: _find_runs(indices, place_of, partition.first, self._places, runs)]
        if partition.comm.size > 1:
            found[found[:, 0].view(np.uint32) >= partition.local_tiles, 1] = window.base  # other ranks' are not met
            window.renumber(found[:, 1])
        self._labels = _number_tiles(found, partition.local_tiles, len(window.tiles))
        _place_entries(indices, place_of, runs, self._places)

    def assemble(
        self, values: np.ndarray, threshold: float, dtype: Any = np.float64, symmetric: bool = False
    ) -> Matrix:
        """The matrix with these values. With `symmetric` the caller vouches that it is."""
        if np.shape(values) != (self._size,):
            raise ValueError(f"There are {self._size} positions, but the values have shape {np.shape(values)}.")
        dtype = checked_dtype(dtype)
        flat, pile = empty((len(self._labels) + 1) * _AREA, dtype), Pile(len(self._labels), dtype)
        flat[:] = 0
        _add_up(self._places, np.ascontiguousarray(values, float), flat)
        used = _pile_up(flat, self._labels, float(threshold), pile.pages.addresses, pile.labels)
        block = Block(self._rows.local_tiles, [pile.close(used)], dtype, self._partners)
        return Matrix(block, self._rows, self._columns, threshold, symmetric)

    def extract(self, matrix: Matrix) -> np.ndarray:
        """The matrix's values at the positions."""
        if not matrix.rows.matches(self._rows) or matrix.columns.size != self._columns.size:
            raise ValueError("The matrix has another shape or partition than the list of positions.")
        values, block = empty(self._size), matrix.with_columns(self._columns).block
        _read_out(LIKE[block.dtype], block.arrays, self._labels, len(self._columns.window.tiles), self._places, values)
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
    if partition.comm.any(((table[:, :2] < 0) | (table[:, :2] >= partition.size)).any()):
        raise ValueError(f"Rows and columns must lie between 0 and {partition.size - 1}.")
    rows, columns, values = sent(partition.comm, partition.numbering.owners(table[:, 0]), table)[0].T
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
