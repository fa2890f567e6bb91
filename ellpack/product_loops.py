"""The compiled loops that form products and sums, for a group of eight tile rows at a time.

First the tile products of the group are listed, each with one bit for every row that needs it, and sorted by column.
Then each tile of the result is summed in registers, from tiles of A and of one column of B that are all in the cache.

Blocks arrive as their handles: the addresses of tiles, columns, norms and counts, then the width. Rows and columns have
the numbers of their windows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from . import simd
from .jit import compiled
from .simd import GROUP, TILE, as_pointer, uint64

_SHIFT, _LAST, _ALL = 3, GROUP - 1, 2**GROUP - 1  # for a row's group, its bit in that, and the bits of all
_AHEAD = 12  # tiles of B that are on their way into the cache when a group begins
_DIAGONAL_SCREEN = 32  # by which the terms of a diagonal tile may be smaller


class Job(NamedTuple):
    """diag(row_factors) (scale (A B + Σ weight · addend) + shift · 1), without the tiles below the threshold."""

    first: int  # this rank's tile rows of the result, up to `last`
    last: int
    b_first: int  # and of B
    b_last: int
    columns: int  # of the result, in entries, from the start of the window
    scale: float
    shift: float
    threshold: float
    beyond: float  # a tile outside the pattern is formed if one of its terms is as large; NaN for never
    least_addend: float  # the same for the addends
    has_product: bool
    has_pattern: bool
    half: bool  # form half of a symmetric result, and mirror that within this rank's rows
    b_symmetric: bool


class Inner(NamedTuple):
    """The tile columns k of A in the rows of a group, each in a slot."""

    slot_of: np.ndarray  # by k; −1 between groups
    column: np.ndarray
    tiles: np.ndarray  # (slots, GROUP), addresses
    limits: np.ndarray  # (slots, 2 GROUP): the norm that B_kj needs for a row's product, and to add a tile; or NaN
    least: np.ndarray  # the least of a slot's limits


class Outer(NamedTuple):
    """The tile columns j of the result in the rows of a group."""

    wanted: np.ndarray  # by j, a bit for each row; 0 between groups
    place: np.ndarray  # by j, first the number of its products and then where they end; 0 between groups
    column: np.ndarray  # those that are wanted
    addends: np.ndarray  # (slots, GROUP, terms), addresses; that of a tile of zeros where a term has none
    slot_of: np.ndarray  # by j


class Products(NamedTuple):
    """Tiles of B to multiply by."""

    tiles: np.ndarray
    inner: np.ndarray  # the slot of k
    rows: np.ndarray  # a bit for each row that needs the product
    column: np.ndarray


@compiled
def _row(handle: Any, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The addresses, columns and norms of a row's tiles."""
    count, slot = carray(as_pointer(handle[3] + 4 * row), 1, np.int32)[0], row * handle[4]
    tiles = carray(as_pointer(handle[0] + 8 * slot), count, np.int64)
    columns = carray(as_pointer(handle[1] + 4 * slot), count, np.int32)
    return tiles, columns, carray(as_pointer(handle[2] + 4 * slot), count, np.float32)


@compiled
def _handle(handles: np.ndarray, index: int) -> tuple[int, int, int, int, int]:
    return handles[index, 0], handles[index, 1], handles[index, 2], handles[index, 3], handles[index, 4]


@compiled
def _b_row(job: Job, b: Any, ghosts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    local = job.b_first <= k < job.b_last
    return _row(b if local else _handle(ghosts, k), k - job.b_first if local else 0)


@compiled
def _prefetch_row(row: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
    simd.prefetch_line(np.int64(row[0].ctypes.data))
    simd.prefetch_line(np.int64(row[0].ctypes.data) + 64)
    simd.prefetch_line(np.int64(row[1].ctypes.data))
    simd.prefetch_line(np.int64(row[2].ctypes.data))


@compiled
def _formed(job: Job, group: int, column: int) -> int:
    """The bits of the rows of a group that form a tile in this column.

    Of a symmetric result, that is a chequered half of the groups, which unlike a triangle gives all the same work. The
    group's own columns are sorted out later.
    """
    other = column >> _SHIFT
    return _ALL * ((not job.half) | (((group ^ other) & 1) == (other < group)))


@compiled
def _products(size: int) -> Products:
    size += 64  # lists are read beyond their ends
    return Products(
        np.empty(size, np.int64), np.empty(size, np.int32), np.empty(size, np.uint8), np.empty(size, np.int32)
    )


@compiled
def _collect_inner(job: Job, a: Any, b_largest: np.ndarray, top: float, low: int, high: int, inner: Inner) -> int:
    """Give slots to the columns of A that have a product to form. Returns their number. `top` bounds `b_largest`."""
    slot_of, column, tiles, limits, least = inner
    screen, beyond = np.float32(job.threshold / abs(job.scale)), np.float32(job.beyond / abs(job.scale))
    used = 0
    for row in range(low, high):
        (a_tiles, a_columns, a_norms), bit = _row(a, row - job.first), uint64(row & _LAST)
        for at in range(uint64(len(a_tiles))):
            k = uint64(a_columns[at])
            if a_norms[at] * top < screen:
                break
            if a_norms[at] * b_largest[k] < screen:
                continue
            new = slot_of[k] < 0
            slot = uint64(used if new else slot_of[k])
            slot_of[k], column[slot], used = slot, k, used + new
            tiles[slot, bit], limits[slot, bit] = a_tiles[at], a_norms[at]
    for slot in range(used):
        least[slot] = simd.make_limits(np.int64(limits.ctypes.data) + 8 * GROUP * slot, screen, beyond)
    return used


@compiled
def _pack_inner(like: np.ndarray, inner: Inner, slots: int, places: np.ndarray, copies: int) -> None:
    """Replace the tiles of A by copies, side by side and in the form that a product wants."""
    tiles, count = inner.tiles.reshape(-1), 0
    for at in range(GROUP * slots):
        places[uint64(count)] = at
        count += tiles[at] != 0
    for number in range(count):
        simd.prefetch(like, tiles[uint64(places[uint64(min(number + 8, count - 1))])])
        at = uint64(places[number])
        simd.store(simd.as_left_factor(simd.load(like, tiles[at])), copies)
        tiles[at], copies = copies, copies + TILE * TILE * like.itemsize


@compiled
def _want(outer: Outer, used: int, column: int, bits: int) -> int:
    """Add the tiles in these rows of a column to the result. Returns the number of columns so far."""
    wanted, j = outer.wanted, uint64(column)
    before = wanted[j]
    wanted[j], outer.column[uint64(used)] = before | bits, column
    return used + ((before == 0) & (bits != 0))


@compiled
def _list_products(
    job: Job, b: Any, ghosts: np.ndarray, group: int, inner: Inner, slots: int, outer: Outer, found: Products
) -> tuple[int, int]:
    """List the products that pass the threshold, small ones first. Returns their number, and that of wanted columns."""
    tiles, inner_slots, rows, columns = found
    wanted, opened = outer.wanted, outer.column
    listed = used = 0
    for slot in range(slots - 1, -1, -1):
        _prefetch_row(_b_row(job, b, ghosts, inner.column[uint64(max(slot - 3, 0))]))
        (b_tiles, b_columns, b_norms), least = _b_row(job, b, ghosts, inner.column[slot]), inner.least[slot]
        limits = np.int64(inner.limits.ctypes.data) + 8 * GROUP * slot
        # There is no branch on whether a product is needed, which no CPU could predict.
        for at in range(len(b_tiles)):
            if b_norms[at] < least:
                break
            j, place = b_columns[at], uint64(listed)
            bits = simd.reached(limits, b_norms[at]) & ((_ALL + 2) * _formed(job, group, j))
            tiles[place], inner_slots[place], rows[place], columns[place] = b_tiles[at], slot, bits, j
            listed += bits != 0
            before = wanted[uint64(j)]
            wanted[uint64(j)], opened[uint64(used)] = before | (bits >> GROUP), j
            used += (before == 0) & (bits > _ALL)
    return listed, used


@compiled
def _want_others(
    job: Job, handles: np.ndarray, weights: np.ndarray, low: int, high: int, outer: Outer, used: int, zero: int
) -> int:
    """Add the tiles of the pattern, of the addends and of the diagonal, and find the addends' addresses."""
    wanted, _, column, addends, slot_of = outer
    group, terms = low >> _SHIFT, len(weights)
    for row in range(low, high):
        bit = 1 << (row & _LAST)
        if job.has_pattern:
            for j in _row(_handle(handles, 2), row - job.first)[1]:
                used = _want(outer, used, j, bit & _formed(job, group, j))
        if (job.b_symmetric or job.shift != 0) and job.beyond >= 0:
            used = _want(outer, used, row, bit)
        for term in range(terms):
            _, columns, norms = _row(_handle(handles, 3 + term), row - job.first)
            least = job.least_addend / abs(job.scale * weights[term])
            for at in range(len(columns)):
                if norms[at] < least or (job.has_pattern and not job.beyond >= 0):
                    break
                used = _want(outer, used, columns[at], bit & _formed(job, group, columns[at]))
    if terms:
        for slot in range(used):
            slot_of[uint64(column[slot])] = slot
        flat = addends.reshape(-1)
        for at in range(used * GROUP * terms):
            flat[at] = zero
    for row in range(low, high):
        for term in range(terms):
            tiles, columns, _ = _row(_handle(handles, 3 + term), row - job.first)
            for at in range(len(columns)):
                j = uint64(columns[at])
                addends[uint64(slot_of[j] if wanted[j] else used), uint64(row & _LAST), term] = tiles[at]
                simd.prefetch(weights, tiles[at] if wanted[j] >> (row & _LAST) & 1 else zero)
    return used


@compiled
def _sort_products(found: Products, listed: int, outer: Outer, used: int, ordered: Products) -> None:
    """By column, in the order of `outer`, and without the products that no wanted tile needs."""
    wanted, place, column = outer.wanted, outer.place, outer.column
    tiles, inner, rows, columns = found
    kept = 0
    for at in range(listed):
        j, target = uint64(columns[at]), uint64(kept)
        bits = rows[at] & wanted[j]
        tiles[target], inner[target], rows[target], columns[target] = tiles[at], inner[at], bits, j
        place[j] += bits != 0
        kept += bits != 0
    total = 0
    for slot in range(used):
        j = uint64(column[slot])
        place[j], total = total, total + place[j]
    for at in range(kept):
        j = uint64(columns[at])
        target = uint64(place[j])
        ordered.tiles[target], ordered.inner[target], ordered.rows[target] = tiles[at], inner[at], rows[at]
        place[j] += 1


@compiled
def _diagonal_product(like: np.ndarray, job: Job, b: Any, row: int, inner: Inner, out: int) -> None:
    """Σ_k A_ik B_ikᵀ for a symmetric B. The terms tend to have one sign, so dropping them would bias traces."""
    b_tiles, b_columns, b_norms = _row(b, row - job.first)
    sums, bit = simd.no_sums(like), uint64(row & _LAST)
    for at in range(len(b_columns) - 1, -1, -1):
        slot = inner.slot_of[uint64(b_columns[at])]
        if slot >= 0 and _DIAGONAL_SCREEN * b_norms[at] >= inner.limits[uint64(slot), bit]:
            simd.prefetch(like, b_tiles[uint64(max(at - 4, 0))])
            simd.store(simd.transposed(simd.load(like, b_tiles[at])), out)
            sums = simd.multiply_add(sums, inner.tiles[uint64(slot), bit], out)
    simd.store(simd.summed(sums), out)


@compiled
def _finish_diagonal(like: np.ndarray, job: Job, row: int, address: int) -> None:
    if job.half:
        tile = simd.load(like, address)
        simd.store(simd.add_scaled(tile, 0.5, simd.add_scaled(simd.transposed(tile), -1.0, tile)), address)
    entries = carray(as_pointer(address), TILE * TILE, like.dtype)
    for i in range(min(TILE, job.columns - TILE * row)):
        entries[(TILE + 1) * i] += job.shift / job.scale


@compiled
def _sum_tiles(
    like: np.ndarray,
    job: Job,
    group: int,
    lists: tuple[Inner, Outer, Products],
    columns: int,
    weights: np.ndarray,
    scratch: int,
    pile: tuple[np.ndarray, np.ndarray],
    used: int,
) -> int:
    """Form the wanted tiles, and add those that pass the threshold to the pile. Returns its new size.

    At `scratch` lie the products of the group's diagonal tiles, and then one tile of factors for its rows of entries.
    """
    (_, _, a_tiles, _, _), (wanted, place, column, addends, _), (b_tiles, inner, rows, _) = lists
    pages, labels = pile
    tile_bytes, least = TILE * TILE * like.itemsize, job.threshold
    end = place[uint64(column[columns - 1])] if columns else 0
    start, ahead = 0, min(_AHEAD, end)
    for at in range(ahead):
        simd.prefetch(like, b_tiles[at])
    for slot in range(columns):
        j = column[slot]
        bits, stop = np.int64(wanted[uint64(j)]), place[uint64(j)]
        if job.half and j >> _SHIFT == group:
            bits &= (2 << (j & _LAST)) - 1
        horizon = min(end, stop + max(stop - start, _AHEAD))
        while bits:
            bit = simd.lowest_bit(bits)
            bits, row = bits & (bits - 1), GROUP * group + bit
            diagonal = scratch + bit * tile_bytes
            if j == row and job.b_symmetric:
                tile = simd.load(like, diagonal)
            else:
                sums = simd.no_sums(like)
                for base in range(start, stop, 64):
                    needed = simd.having_bit(np.int64(rows.ctypes.data) + base, bit)
                    needed &= (1 << (stop - base)) - 1 if stop - base < 64 else -1
                    while needed:
                        at = uint64(base + simd.lowest_bit(needed))
                        needed &= needed - 1
                        simd.prefetch(like, b_tiles[uint64(ahead)])
                        ahead += ahead < horizon
                        sums = simd.multiply_add(sums, a_tiles[uint64(inner[at]), uint64(bit)], b_tiles[at])
                tile = simd.summed(sums)
            for term in range(len(weights)):  # last, since small terms that are added to a large sum are rounded away
                tile = simd.add_scaled(tile, weights[term], simd.load(like, addends[slot, uint64(bit), term]))
            if j == row:
                simd.store(tile, diagonal)
                _finish_diagonal(like, job, row, diagonal)
                tile = simd.load(like, diagonal)
            tile = simd.scale_rows(tile, scratch + GROUP * tile_bytes + bit * TILE * like.itemsize)
            norm = np.sqrt(simd.squared_norm(tile))
            size, kept, at = simd.size_class(np.float32(norm)), not norm < least, uint64(used)
            simd.prefetch(like, simd.tile_address(like, pages, min(used + 6, len(labels) - 1)))
            simd.store(tile, simd.tile_address(like, pages, used))
            labels[at, 0], labels[at, 1], labels[at, 2] = row - job.first, j, size
            if job.half and j != row and job.first <= j < job.last:
                simd.store(simd.transposed(tile), simd.tile_address(like, pages, used + 1))
                simd.prefetch(like, simd.tile_address(like, pages, min(used + 7, len(labels) - 1)))
                at += uint64(1)
                labels[at, 0], labels[at, 1], labels[at, 2] = j - job.first, row, size
                used += kept
            used += kept
        start, wanted[uint64(j)], place[uint64(j)] = stop, 0, 0
    return used


@compiled
def form_groups(
    like: np.ndarray,
    job: Job,
    groups: np.ndarray,
    handles: np.ndarray,
    weights: np.ndarray,
    ghosts: np.ndarray,
    b_largest: np.ndarray,
    tiles: int,
    row_factors: np.ndarray,
    pile: tuple[np.ndarray, np.ndarray],
) -> tuple[int, int, int, int]:
    """Form the rows of these groups, for as long as the pile has room.

    `handles` are those of A, B, the pattern and the addends. `ghosts` has a handle for each tile row of B on another
    rank, and `b_largest` the largest norm of each row. The window of the result has so many `tiles`. Returns the groups
    done, the tiles in the pile, the room that the next group needs, and the tile products.
    """
    a, b = _handle(handles, 0), _handle(handles, 1)
    most = min(len(b_largest), GROUP * a[4]) + 1
    slot_of = np.full(max(len(b_largest), 1), -1, np.int32)
    inner = Inner(
        slot_of,
        np.empty(most, np.int32),
        np.zeros((most, GROUP), np.int64),
        np.full((most, 2 * GROUP), np.nan, np.float32),
        np.empty(most, np.float32),
    )
    outer = Outer(
        np.zeros(tiles, np.uint8),
        np.zeros(tiles, np.int64),
        np.empty(tiles + 1, np.int32),
        np.empty((tiles + 1, GROUP, len(weights)), np.int64),
        np.empty(tiles, np.int32),
    )
    found, ordered, places = _products(0), _products(0), np.empty(GROUP * most + 1, np.int32)
    memory = np.zeros((GROUP + 3 + GROUP * a[4]) * TILE * TILE, like.dtype)
    offset = (-np.int64(memory.ctypes.data) % 64) // like.itemsize
    scratch, used, work = np.int64(memory.ctypes.data) + offset * like.itemsize, 0, 0
    top = b_largest.max() if len(b_largest) else np.float32(0)
    copies = scratch + (GROUP + 2) * TILE * TILE * like.itemsize

    for done in range(len(groups)):
        group, slots, listed, columns = groups[done], 0, 0, 0
        low, high = max(job.first, GROUP * group), min(job.last, GROUP * (group + 1))
        if job.has_product:
            slots, longest = _collect_inner(job, a, b_largest, top, low, high, inner), 0
            for k in inner.column[:slots]:
                longest += len(_b_row(job, b, ghosts, k)[0])
            if longest + 64 > len(found.tiles):
                found, ordered = _products(2 * longest), _products(2 * longest)
            listed, columns = _list_products(job, b, ghosts, group, inner, slots, outer, found)
            _pack_inner(like, inner, slots, places, copies)
        columns = _want_others(job, handles, weights, low, high, outer, columns, copies - TILE * TILE * like.itemsize)
        room = 0
        for j in outer.column[:columns]:
            room += (1 + job.half) * simd.bit_count(outer.wanted[uint64(j)])
        if used + room > len(pile[1]):
            return done, used, room, work
        _sort_products(found, listed, outer, columns, ordered)
        for at in range(outer.place[outer.column[columns - 1]] if columns else 0):
            work += simd.bit_count(ordered.rows[at])
        for row in range(low, high):
            if job.b_symmetric:
                _diagonal_product(like, job, b, row, inner, scratch + (row & _LAST) * TILE * TILE * like.itemsize)
            for i in range(TILE):
                factor = job.scale * row_factors[row - job.first, i] if len(row_factors) else job.scale
                memory[offset + GROUP * TILE * TILE + TILE * (row & _LAST) + i] = factor
        used = _sum_tiles(like, job, group, (inner, outer, ordered), columns, weights, scratch, pile, used)
        for slot in range(slots):
            slot_of[uint64(inner.column[slot])] = -1
            for bit in range(GROUP):
                inner.tiles[slot, bit], inner.limits[slot, bit] = 0, np.nan
        memory[0] = 0  # keeps `memory` alive while its address is in use
    return len(groups), used, 0, work
