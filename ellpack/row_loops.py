"""The compiled loops that write rows: products and sums, and transposes.

Blocks arrive as their handles: the addresses of values, columns, norms and counts, then the width.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import carray, uint64

from . import simd
from .jit import compiled
from .simd import TILE, as_pointer

# The norm that each size class stands for. The last few classes hold infinity and NaN.
CLASS_NORMS = (np.minimum(np.arange(1025), 1020).astype(np.int32) << 21).view(np.float32)
_BATCH = 1024  # tile products that are listed before they are run
_AHEAD = 6  # how many products ahead a tile is prefetched


@compiled
def _row(handle: Any, row: int, tile_bytes: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The address of a row's first tile, and the row's columns and norms."""
    count, slot = carray(as_pointer(handle[3] + 4 * row), 1, np.int32)[0], row * handle[4]
    columns = carray(as_pointer(handle[1] + 4 * slot), count, np.int32)
    return handle[0] + slot * tile_bytes, columns, carray(as_pointer(handle[2] + 4 * slot), count, np.float32)


@compiled
def _open_row(handle: Any, row: int, count: int, tile_bytes: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Set a row's count, and return it for writing."""
    carray(as_pointer(handle[3] + 4 * row), 1, np.int32)[0] = count
    norms = carray(as_pointer(handle[2] + 4 * row * handle[4]), handle[4], np.float32)
    for slot in range(count, handle[4]):
        norms[uint64(slot)] = 0
    return _row(handle, row, tile_bytes)


@compiled
def _place_by_class(classes: np.ndarray, count: int, places: np.ndarray, starts: np.ndarray) -> None:
    """Counting sort: the place of each tile when the largest class comes first. `starts` is zero before and after."""
    low, high = 1024, 0
    for slot in range(count):
        size = classes[uint64(slot)]
        low, high = min(low, size), max(high, size)
        places[uint64(slot)] = starts[uint64(size)]
        starts[uint64(size)] += 1
    total = 0
    for size in range(high, low - 1, -1):
        starts[uint64(size)], total = total, total + starts[uint64(size)]
    for slot in range(count):
        places[uint64(slot)] += starts[uint64(classes[uint64(slot)])]
    for size in range(low, high + 1):
        starts[uint64(size)] = 0


@compiled
def _in_half(row: int, column: int) -> bool:
    """A chequered half of a matrix with its diagonal, which unlike a triangle gives every row the same work."""
    return ((row ^ column) & 1) == (column < row)


@compiled
def form_rows(
    like: np.ndarray,
    rows: np.ndarray,
    handles: np.ndarray,
    weights: np.ndarray,
    ghosts: np.ndarray,
    row_factors: np.ndarray,
    extent: tuple[int, int, int, int, int],
    numbers: tuple[float, float, float],
    flags: tuple[bool, bool, bool, bool],
) -> int:
    """Write `rows` of diag(row_factors) (scale (A B + Σ weight · addend) + shift · 1), without tiles below threshold.

    `handles` are those of the result, A, B, the pattern, and the addends. `ghosts` has, for every tile row of B on
    another rank, a handle of its own. Returns 0, or the width needed by the first row that did not fit.
    """
    first, b_first, b_last, column_count, column_tiles = extent
    scale, shift, threshold = numbers
    has_product, has_pattern, half, b_symmetric = flags
    tile_bytes = TILE * TILE * like.itemsize
    out, a, b, pattern = handles[0], handles[1], handles[2], handles[3]

    # A row is summed in `sums`; `slot_of` finds a tile column there. Pages that no row reaches are never touched.
    memory = np.empty((column_tiles + 4) * TILE * TILE, like.dtype)
    offset = (-np.int64(memory.ctypes.data) % 64) // like.itemsize
    spare = np.int64(memory.ctypes.data) + offset * like.itemsize
    sums, factors = spare + 2 * tile_bytes, spare + tile_bytes
    slot_of, partner = np.full(column_tiles, -1, np.int32), np.full(column_tiles, -1, np.int32)
    work = np.empty((4, column_tiles), np.int32)
    column_of, kept, classes, places = work[0], work[1], work[2], work[3]
    starts = np.zeros(1025, np.int32)
    tasks = np.zeros((_BATCH + column_tiles + _AHEAD + 1, 3), np.int64)  # tile of A, tile of B, column
    lowest_slot, screen = 0 if has_pattern else -1, threshold / abs(scale)

    for local in rows:
        row, used = first + local, 0
        if has_pattern:
            for column in _row(pattern, local, tile_bytes)[1]:
                slot_of[column], column_of[used] = used, column
                simd.clear(like, sums + used * tile_bytes)
                used += 1
        if (b_symmetric or shift != 0) and slot_of[row] < 0 and not has_pattern:
            slot_of[row], column_of[used] = used, row
            simd.clear(like, sums + used * tile_bytes)
            used += 1

        # The small terms come first and the addends last. Added to a large sum, they would be rounded away.
        if has_product:
            a_tiles, a_columns, a_norms = _row(a, local, tile_bytes)
            own_column, listed = row if b_symmetric else -1, 0
            for slot in range(len(a_columns) - 1, -1, -1):
                k = a_columns[slot]
                if b_first <= k < b_last:
                    tiles, columns, norms = _row(b, k - b_first, tile_bytes)
                else:
                    tiles, columns, norms = _row(ghosts[k], 0, tile_bytes)
                # List the products without a branch on whether each is wanted, which no CPU could predict.
                least, a_tile = np.float32(screen / a_norms[slot]), a_tiles + slot * tile_bytes
                for other in range(len(columns)):
                    if norms[other] < least:
                        break
                    j = columns[other]
                    task = uint64(listed)
                    tasks[task, 0], tasks[task, 1], tasks[task, 2] = a_tile, tiles + other * tile_bytes, j
                    listed += (slot_of[uint64(j)] >= lowest_slot) & (_in_half(row, j) | (not half)) & (j != own_column)
                if listed < _BATCH and slot > 0:
                    continue
                for place in range(listed):
                    task = uint64(place)
                    simd.prefetch(like, tasks[uint64(place + _AHEAD), 1])
                    column = uint64(tasks[task, 2])
                    if slot_of[column] < 0:
                        slot_of[column], column_of[used] = used, column
                        simd.clear(like, sums + used * tile_bytes)
                        used += 1
                    simd.multiply_add(like, sums + slot_of[column] * tile_bytes, tasks[task, 0], tasks[task, 1])
                listed = 0

            if b_symmetric and slot_of[row] >= 0:
                # The terms A_ik B_ki tend to have one sign, so dropping them would bias traces: screen them less.
                tiles, columns, norms = _row(b, local, tile_bytes)
                for slot in range(len(columns)):
                    partner[uint64(columns[slot])] = slot
                for slot in range(len(a_columns) - 1, -1, -1):
                    other = partner[uint64(a_columns[slot])]
                    if other >= 0 and not 32 * a_norms[slot] * norms[other] < screen:
                        simd.transpose(like, spare, tiles + other * tile_bytes)
                        simd.multiply_add(like, sums + slot_of[row] * tile_bytes, a_tiles + slot * tile_bytes, spare)
                for k in columns:
                    partner[uint64(k)] = -1

        for term in range(len(weights)):
            tiles, columns, _ = _row(handles[4 + term], local, tile_bytes)
            for slot in range(len(columns)):
                column = uint64(columns[slot])
                if slot_of[column] < lowest_slot or (half and not _in_half(row, columns[slot])):
                    continue
                if slot_of[column] < 0:
                    slot_of[column], column_of[used] = used, column
                    simd.clear(like, sums + used * tile_bytes)
                    used += 1
                simd.add_scaled(like, sums + slot_of[column] * tile_bytes, weights[term], tiles + slot * tile_bytes)

        if (half or shift != 0) and slot_of[row] >= 0:
            diagonal = sums + slot_of[row] * tile_bytes
            if half:
                simd.transpose(like, spare, diagonal)
                simd.add_scaled(like, spare, -1.0, diagonal)
                simd.add_scaled(like, diagonal, 0.5, spare)
            for i in range(min(TILE, column_count - TILE * row)):
                memory[offset + (2 + slot_of[row]) * TILE * TILE + (TILE + 1) * i] += shift / scale
        for i in range(TILE):
            memory[offset + TILE * TILE + i] = scale * row_factors[row, i] if len(row_factors) else scale

        count = 0
        for slot in range(used):
            norm = np.sqrt(simd.scale_rows(like, sums + slot * tile_bytes, factors))
            column = uint64(column_of[slot])
            slot_of[column] = -1
            kept[uint64(count)], classes[uint64(count)] = slot, simd.size_class(np.float32(norm))
            count += (not norm < threshold) & (_in_half(row, column_of[slot]) | (not half))
        if count > out[4]:
            return count
        _place_by_class(classes, count, places, starts)
        tiles, columns, norms = _open_row(out, local, count, tile_bytes)
        for slot in range(count):
            target, source = uint64(places[slot]), kept[slot]
            columns[target], norms[target] = column_of[uint64(source)], CLASS_NORMS[uint64(classes[slot])]
            simd.copy(like, tiles + places[slot] * tile_bytes, sums + source * tile_bytes)
        memory[0] = 0  # keeps `memory` alive while its address is in use
    return 0


@compiled
def list_by_column(
    handle: Any, rows: tuple[int, int], columns: tuple[int, int], arrivals: np.ndarray, tile_bytes: int, mirror: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Group by column the tiles that lie in a range of columns: the block's own, and `arrivals` from other ranks.

    An arrival is (column, row, size class, address). Returns where each column starts, and a list of the last three.
    With `mirror`, diagonal tiles are left out.
    """
    low, high = columns
    starts = np.zeros(high - low + 2, np.int64)
    listing = np.empty((0, 3), np.int64)
    for writing in range(2):
        for row in range(rows[0], rows[1]):
            tiles, row_columns, norms = _row(handle, row - rows[0], tile_bytes)
            for slot in range(len(row_columns)):
                column = row_columns[slot]
                if low <= column < high and not (mirror and column == row):
                    counter = uint64(column - low + 2 - writing)
                    if writing:
                        place = uint64(starts[counter])
                        listing[place, 0], listing[place, 1] = row, simd.size_class(norms[slot]) - 1
                        listing[place, 2] = tiles + slot * tile_bytes
                    starts[counter] += 1
        for arrival in range(len(arrivals)):
            counter = uint64(arrivals[arrival, 0] - low + 2 - writing)
            if writing:
                for field in range(3):
                    listing[starts[counter], field] = arrivals[arrival, 1 + field]
            starts[counter] += 1
        if not writing:
            for column in range(2, len(starts)):
                starts[column] += starts[column - 1]
            listing = np.empty((starts[-1], 3), np.int64)
    return starts[:-1], listing


@compiled
def write_transposed(
    like: np.ndarray, out: Any, own: Any, mirror: bool, starts: np.ndarray, listing: np.ndarray, start: int, stop: int
) -> None:
    """Write rows from the transposes of the listed tiles and, with `mirror`, from the tiles of `own` as they are."""
    tile_bytes = TILE * TILE * like.itemsize
    classes, places, class_starts = np.empty(out[4], np.int32), np.empty(out[4], np.int32), np.zeros(1025, np.int32)
    for row in range(start, stop):
        own_tiles, own_columns, own_norms = _row(own if mirror else out, row, tile_bytes)
        base, listed = starts[row], starts[row + 1] - starts[row]
        count = listed + (len(own_columns) if mirror else 0)
        for slot in range(listed):
            classes[slot] = listing[uint64(base + slot), 1]
        for slot in range(count - listed):
            classes[uint64(listed + slot)] = simd.size_class(own_norms[slot]) - 1
        _place_by_class(classes, count, places, class_starts)
        tiles, columns, norms = _open_row(out, row, count, tile_bytes)
        for slot in range(count):
            target = uint64(places[slot])
            norms[target] = CLASS_NORMS[uint64(classes[slot])]
            if slot < listed:
                simd.prefetch(like, listing[uint64(min(base + slot + _AHEAD, len(listing) - 1)), 2])
                columns[target] = listing[uint64(base + slot), 0]
                simd.transpose(like, tiles + places[slot] * tile_bytes, listing[uint64(base + slot), 2])
            else:
                columns[target] = own_columns[uint64(slot - listed)]
                simd.copy(like, tiles + places[slot] * tile_bytes, own_tiles + (slot - listed) * tile_bytes)
