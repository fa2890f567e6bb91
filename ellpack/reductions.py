"""The compiled loops that reduce each row of a block to a number, in double precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import simd
from .block import LIKE, Block
from .jit import compiled
from .simd import TILE, uint64
from .threads import map_ranges

_AHEAD = 8  # tiles that are on their way into the cache


def reduce_rows(function: Callable[..., None], block: Block, *arguments: Any) -> np.ndarray:
    """(tile rows, 8): one of the loops below, run on threads."""
    out = np.zeros((len(block.counts), TILE))
    arguments = (LIKE[block.dtype], block.arrays, *arguments, out)
    map_ranges(lambda start, stop: function(*arguments, start, stop), len(out), 1 + 8000 // block.width)
    return out


@compiled
def row_dots(
    like: np.ndarray,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    other_like: np.ndarray,
    other: tuple[np.ndarray, np.ndarray, np.ndarray],
    column_tiles: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Σ_j A_ij B_ij."""
    (tiles, columns, counts), (other_tiles, other_columns, other_counts) = block, other
    partner, pairs = np.zeros(column_tiles, np.int64), np.zeros((tiles.shape[1] + _AHEAD, 2), np.int64)
    for row in range(start, stop):
        for slot in range(uint64(other_counts[row])):
            partner[uint64(other_columns[row, slot])] = other_tiles[row, slot]
        listed = 0
        for slot in range(uint64(counts[row])):
            theirs = partner[uint64(columns[row, slot])]
            pairs[uint64(listed), 0], pairs[uint64(listed), 1] = tiles[row, slot], theirs
            listed += theirs != 0
        for slot in range(uint64(other_counts[row])):
            partner[uint64(other_columns[row, slot])] = 0
        sums = simd.summed(simd.no_sums(out))
        for pair in range(-_AHEAD, listed):
            simd.prefetch(like, pairs[uint64(pair + _AHEAD), 0])
            simd.prefetch(other_like, pairs[uint64(pair + _AHEAD), 1])
            if pair >= 0:
                mine, others = simd.load(like, pairs[uint64(pair), 0]), simd.load(other_like, pairs[uint64(pair), 1])
                sums = simd.add_entrywise(sums, simd.converted(out, mine), simd.converted(out, others))
        simd.store_row_sums(sums, np.int64(out.ctypes.data) + 8 * TILE * row)


@compiled
def times_vector(
    like: np.ndarray,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    vector: np.ndarray,
    absolute: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Σ_j A_ij x_j, or Σ_j |A_ij| x_j. `vector` is (tiles, 8)."""
    tiles, columns, counts = block
    for row in range(start, stop):
        sums, count = simd.summed(simd.no_sums(out)), counts[row]
        following = min(row + 1, stop - 1)
        for slot in range(count):
            ahead = slot + _AHEAD
            simd.prefetch(like, tiles[row, ahead] if ahead < count else tiles[following, min(ahead - count, count - 1)])
            tile = simd.load(like, tiles[row, uint64(slot)])
            if absolute:
                tile = simd.absolute(tile)
            spread = simd.repeated_row(out, np.int64(vector.ctypes.data) + 8 * TILE * columns[row, uint64(slot)])
            sums = simd.add_entrywise(sums, simd.converted(out, tile), spread)
        simd.store_row_sums(sums, np.int64(out.ctypes.data) + 8 * TILE * row)
