"""Which rank owns which rows."""

from __future__ import annotations

import weakref

import numpy as np

from .comm import Communicator, world
from .route import Numbering
from .simd import TILE
from .vector import Vector
from .window import Window

_windows: weakref.WeakValueDictionary[tuple[int, bytes], Window] = weakref.WeakValueDictionary()


class Partition:
    """Consecutive blocks of tile rows, one for each rank. A block may be empty.

    `work` gives the cost of each tile row, and must be alike on all ranks. By default the rows cost the same. Or else
    `bounds` give each rank's first tile row, and then their number. With a `rounding`, the tiles of a product travel in
    as few bits as keep the error of each term below this share of its threshold.
    """

    def __init__(
        self,
        size: int,
        comm: Communicator | None = None,
        work: np.ndarray | None = None,
        *,
        bounds: np.ndarray | None = None,
        rounding: float = 0.0,
    ) -> None:
        self.size, self.comm, self.rounding = size, comm or world(), rounding
        self.tiles = -(-size // TILE)
        self.bounds = bounds = self._balanced(work) if bounds is None else np.asarray(bounds, np.int64)
        if (
            bounds.shape != (self.comm.size + 1,)
            or (bounds[[0, -1]] != (0, self.tiles)).any()
            or min(np.diff(bounds)) < 0
        ):
            raise ValueError(f"The bounds must be {self.comm.size + 1} numbers that rise from 0 to {self.tiles}.")
        self.first, self.last = bounds[self.comm.rank : self.comm.rank + 2].tolist()  # this rank's tile rows
        self.local_tiles = self.last - self.first
        self.local = slice(min(size, TILE * self.first), min(size, TILE * self.last))  # this rank's rows
        self.numbering = Numbering(np.minimum(TILE * bounds, size), self.comm)  # of the rows
        self.window = _windows.setdefault((id(self.comm), bounds.tobytes()), Window(bounds, self.comm.rank))

    def _balanced(self, work: np.ndarray | None) -> np.ndarray:
        ranks = self.comm.size
        if work is None or not np.any(work):
            return -((ranks - 2 * self.tiles * np.arange(ranks + 1)) // (2 * ranks))
        costs = np.asarray(work, float)
        if costs.shape != (self.tiles,):
            raise ValueError(f"The work must have one number for each of the {self.tiles} tile rows.")
        return np.append(
            np.searchsorted(np.cumsum(costs) - costs / 2, costs.sum() * np.arange(ranks) / ranks), self.tiles
        )

    def matches(self, other: Partition) -> bool:
        return self is other or (self.size == other.size and np.array_equal(self.bounds, other.bounds))

    def divided(self, by_tile: np.ndarray) -> Vector:
        """The vector with these values, (tiles, 8), in this rank's rows."""
        return Vector(by_tile.reshape(-1)[: self.local.stop - self.local.start], self.comm)

    def replicate(self, vector: Vector) -> np.ndarray:
        """The whole of it, on every rank."""
        whole = np.zeros(self.size)
        whole[self.local] = vector.local
        return self.comm.sum(whole)

    def by_tile(self, vector: Vector | np.ndarray, dtype: np.dtype) -> np.ndarray:
        """This rank's rows of a divided or a whole vector as (tiles, 8), filled up with zeros."""
        count = self.local.stop - self.local.start
        values, size = (vector.local, count) if isinstance(vector, Vector) else (vector, self.size)
        if np.shape(values) != (size,) or np.iscomplexobj(values):
            raise ValueError(f"The matrix needs a real vector of shape ({size},); this has {np.shape(values)}.")
        result = np.zeros(self.local_tiles * TILE, dtype)
        result[:count] = values if isinstance(vector, Vector) else values[self.local]
        return result.reshape(-1, TILE)
