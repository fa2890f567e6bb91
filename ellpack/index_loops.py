"""The compiled loops that copy tiles, and that make the ELLPACK arrays of a block from the labels of its tiles."""

from __future__ import annotations

import numpy as np

from . import simd
from .jit import compiled
from .simd import uint64

_AHEAD = 6  # tiles that are on their way into the cache
_INFINITE = 1020  # the class of infinity; those of NaN follow it
_CLASS_BITS, _CLASS_MASK = 10, 1023


@compiled
def copy_tiles(
    given: np.ndarray, tiles: np.ndarray, like: np.ndarray, pages: np.ndarray, flip: bool, start: int, stop: int
) -> None:
    for number in range(start, stop):
        simd.prefetch(given, tiles[uint64(min(number + _AHEAD, stop - 1))])
        tile = simd.converted(like, simd.load(given, tiles[uint64(number)]))
        if flip:
            tile = simd.transposed(tile)
        simd.store(tile, simd.tile_address(like, pages, number))


@compiled
def count_rows(labels: np.ndarray, counts: np.ndarray) -> None:
    for number in range(len(labels)):
        counts[uint64(labels[number, 0])] += 1


@compiled
def extent(counts: np.ndarray, starts: np.ndarray) -> tuple[int, int]:
    """The sum of the counts, and the largest of them and 1. `starts` gets the sum before each."""
    size, width = 0, 1
    for row in range(len(counts)):
        starts[row] = size
        size, width = size + counts[row], max(width, counts[row])
    return size, width


@compiled
def file_by_row(like: np.ndarray, labels: np.ndarray, pages: np.ndarray, ends: np.ndarray, filed: np.ndarray) -> None:
    """Add each tile's address, and its column and class in one number, to the list of its row, which ends at `ends`."""
    for number in range(len(labels)):
        row = uint64(labels[number, 0])
        at = uint64(ends[row])
        filed[at, 0], ends[row] = simd.tile_address(like, pages, number), ends[row] + 1
        filed[at, 1] = (np.int64(labels[number, 1]) << _CLASS_BITS) | min(labels[number, 2], _INFINITE)


@compiled
def sort_rows(
    filed: np.ndarray,
    ends: np.ndarray,
    tiles: np.ndarray,
    columns: np.ndarray,
    norm_bits: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the ELLPACK arrays by a counting sort, with the largest class first."""
    starts, width = np.zeros(_CLASS_MASK + 1, np.int32), tiles.shape[1]
    places = np.empty(width, np.int32)
    for row in range(start, stop):
        first = ends[row - 1] if row else 0
        count, low, high = ends[row] - first, _CLASS_MASK, 0
        for slot in range(count):
            size = filed[uint64(first + slot), 1] & _CLASS_MASK
            low, high = min(low, size), max(high, size)
            places[uint64(slot)] = starts[uint64(size)]
            starts[uint64(size)] += 1
        total = 0
        for size in range(high, low - 1, -1):
            starts[uint64(size)], total = total, total + starts[uint64(size)]
        for slot in range(count):
            address, label = filed[uint64(first + slot), 0], filed[uint64(first + slot), 1]
            place = uint64(places[uint64(slot)] + starts[uint64(label & _CLASS_MASK)])
            tiles[row, place], columns[row, place] = address, label >> _CLASS_BITS
            norm_bits[row, place] = (label & _CLASS_MASK) << 21
        for size in range(low, high + 1):
            starts[uint64(size)] = 0
        for slot in range(count, width):
            norm_bits[row, uint64(slot)] = 0
