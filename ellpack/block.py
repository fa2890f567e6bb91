"""The ELLPACK arrays of one rank's tile rows."""

from __future__ import annotations

import numpy as np

from .arena import take
from .simd import TILE


class Block:
    """Row i holds `counts[i]` tiles, by falling norm: `values[i, s]` lies in tile column `columns[i, s]`.

    `norms` are upper bounds of the tiles' Frobenius norms, at most a quarter too high, and zero beyond the count.
    """

    __slots__ = ("columns", "counts", "handle", "norms", "values", "width")

    def __init__(self, rows: int, width: int, dtype: np.dtype) -> None:
        self.width = width = max(width, 1)
        slots = rows * width
        size = slots * TILE * TILE * dtype.itemsize
        memory = take(64 + size + 8 * slots + 4 * rows)
        address = memory.__array_interface__["data"][0]
        start = -address % 64  # tiles begin on cache lines
        self.values = np.ndarray((rows, width, TILE, TILE), dtype, memory, start)
        self.columns = np.ndarray((rows, width), np.int32, memory, start + size)
        self.norms = np.ndarray((rows, width), np.float32, memory, start + size + 4 * slots)
        self.counts = np.ndarray(rows, np.int32, memory, start + size + 8 * slots)
        address += start
        # What a compiled loop needs to find the four arrays.
        self.handle = (address, address + size, address + size + 4 * slots, address + size + 8 * slots, width)

    @property
    def longest(self) -> int:
        """The most tiles in a row."""
        return int(self.counts.max(initial=0))

    @property
    def filled(self) -> np.ndarray:
        """(rows, width): which slots hold a tile."""
        return np.arange(self.width) < self.counts[:, None]

    @property
    def flat_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, columns and counts, with each tile as 64 numbers in a row."""
        return self.values.reshape(len(self.counts), self.width, TILE * TILE), self.columns, self.counts

    def resized(self, width: int, dtype: np.dtype | None = None) -> Block:
        """A copy with room for `width` tiles a row. Longer rows lose their smallest tiles."""
        other = Block(len(self.counts), width, dtype or self.values.dtype)
        common = min(other.width, self.width)
        with np.errstate(all="ignore"):  # empty slots hold any bits
            other.values[:, :common] = self.values[:, :common]
        other.columns[:, :common], other.norms[:, :common] = self.columns[:, :common], self.norms[:, :common]
        other.norms[:, common:] = 0
        np.minimum(self.counts, width, out=other.counts)
        return other
