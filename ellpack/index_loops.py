"""The compiled loops that copy tiles, and that make the ELLPACK arrays of a block from the labels of its tiles."""

from __future__ import annotations

import numpy as np

from . import simd
from .jit import compiled
from .simd import uint64

_AHEAD = 6  # tiles that are on their way into the cache
_INFINITE = 1020  # the class of infinity; those of NaN follow it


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
def fill_rows(
    like: np.ndarray,
    labels: np.ndarray,
    pages: np.ndarray,
    tiles: np.ndarray,
    columns: np.ndarray,
    classes: np.ndarray,
    counts: np.ndarray,
) -> None:
    for number in range(len(labels)):
        row = uint64(labels[number, 0])
        slot = uint64(counts[row])
        tiles[row, slot], counts[row] = simd.tile_address(like, pages, number), counts[row] + 1
        columns[row, slot], classes[row, slot] = labels[number, 1], labels[number, 2]


@compiled
def sort_rows(
    tiles: np.ndarray, columns: np.ndarray, classes: np.ndarray, counts: np.ndarray, start: int, stop: int
) -> None:
    """A counting sort, with the largest class first. Each class then gives way to the bits of its norm."""
    width = tiles.shape[1]
    starts, old = np.zeros(1025, np.int32), np.empty((width, 4), np.int64)
    for row in range(start, stop):
        count, low, high = counts[row], 1024, 0
        for slot in range(uint64(count)):
            size = classes[row, slot]
            low, high = min(low, size), max(high, size)
            old[slot, 0], old[slot, 1], old[slot, 2] = tiles[row, slot], columns[row, slot], size
            old[slot, 3] = starts[uint64(size)]
            starts[uint64(size)] += 1
        total = 0
        for size in range(high, low - 1, -1):
            starts[uint64(size)], total = total, total + starts[uint64(size)]
        for slot in range(uint64(count)):
            place = uint64(old[slot, 3] + starts[uint64(old[slot, 2])])
            tiles[row, place], columns[row, place] = old[slot, 0], old[slot, 1]
            classes[row, place] = min(old[slot, 2], _INFINITE) << 21
        for size in range(low, high + 1):
            starts[uint64(size)] = 0
        for slot in range(count, width):
            classes[row, uint64(slot)] = 0
