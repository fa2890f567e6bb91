"""The compiled loops that reduce each row of a block to a number, in double precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .block import Block
from .jit import compiled
from .simd import TILE
from .threads import map_ranges


def reduce_rows(function: Callable[..., None], block: Block, *arguments: Any) -> np.ndarray:
    """(tile rows, 8): one of the loops below, run on threads."""
    out = np.zeros((len(block.counts), TILE))
    arrays = block.flat_arrays
    map_ranges(lambda start, stop: function(*arrays, *arguments, out, start, stop), len(out), 1 + 8000 // block.width)
    return out


@compiled
def row_dots(
    values: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    other: tuple[np.ndarray, np.ndarray, np.ndarray],
    tiles: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Σ_j A_ij B_ij."""
    other_values, other_columns, other_counts = other
    slot_of, sums = np.full(tiles, -1, np.int32), np.zeros(TILE * TILE)
    for row in range(start, stop):
        for slot in range(other_counts[row]):
            slot_of[other_columns[row, slot]] = slot
        for slot in range(counts[row]):
            match = slot_of[columns[row, slot]]
            if match >= 0:
                mine, theirs = values[row, slot], other_values[row, match]
                for place in range(len(mine)):
                    sums[place] += np.float64(mine[place]) * theirs[place]
        for slot in range(other_counts[row]):
            slot_of[other_columns[row, slot]] = -1
        for place in range(TILE * TILE):
            out[row, place // TILE] += sums[place]
            sums[place] = 0


@compiled
def times_vector(
    values: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    vector: np.ndarray,
    absolute: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Σ_j A_ij x_j, or Σ_j |A_ij| x_j. `vector` has each tile's eight numbers once for every row of a tile."""
    sums = np.zeros(TILE * TILE)
    for row in range(start, stop):
        for slot in range(counts[row]):
            tile, spread = values[row, slot], vector[columns[row, slot]]
            for place in range(len(tile)):
                sums[place] += (abs(tile[place]) if absolute else tile[place]) * spread[place]
        for place in range(TILE * TILE):
            out[row, place // TILE] += sums[place]
            sums[place] = 0
