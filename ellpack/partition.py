"""Which rank owns which rows."""

from __future__ import annotations

import numpy as np

from .comm import Communicator, world
from .simd import TILE


class Partition:
    """Consecutive blocks of tile rows, one for each rank. A block may be empty.

    `work` gives the cost of each tile row, and must be alike on all ranks. By default the rows cost the same.
    """

    def __init__(self, size: int, comm: Communicator | None = None, work: np.ndarray | None = None) -> None:
        self.size, self.comm = size, comm or world()
        self.tiles = -(-size // TILE)
        costs = np.ones(self.tiles) if work is None or not np.any(work) else np.asarray(work, float)
        if costs.shape != (self.tiles,):
            raise ValueError(f"The work must have one number for each of the {self.tiles} tile rows.")
        shares = costs.sum() * np.arange(self.comm.size) / self.comm.size
        self.bounds = np.append(np.searchsorted(np.cumsum(costs) - costs / 2, shares), self.tiles)
        self.first, self.last = self.bounds[self.comm.rank : self.comm.rank + 2].tolist()  # this rank's tile rows
        self.local_tiles = self.last - self.first
        self.local = slice(min(size, TILE * self.first), min(size, TILE * self.last))  # this rank's rows
        self.all_local = np.arange(self.local_tiles)

    def matches(self, other: Partition) -> bool:
        return self is other or (self.size == other.size and np.array_equal(self.bounds, other.bounds))

    def split(self, tile_rows: np.ndarray) -> dict[int, np.ndarray]:
        """For each rank that owns some of these tile rows, their places in the array."""
        owners = np.searchsorted(self.bounds, tile_rows, side="right") - 1
        return {rank: np.flatnonzero(owners == rank) for rank in np.flatnonzero(np.bincount(owners)).tolist()}

    def replicate(self, local: np.ndarray) -> np.ndarray:
        """The whole vector, on every rank, from each rank's values in the rows of its tiles."""
        whole = np.zeros(self.tiles * TILE)
        whole[TILE * self.first : TILE * self.last] = local.ravel()
        return self.comm.sum(whole)[: self.size]

    def padded(self, vector: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """A whole vector as (tiles, 8), filled up with zeros."""
        if np.shape(vector) != (self.size,) or np.iscomplexobj(vector):
            raise ValueError(f"The matrix needs a real vector of shape ({self.size},); this has {np.shape(vector)}.")
        result = np.zeros(self.tiles * TILE, dtype)
        result[: self.size] = vector
        return result.reshape(-1, TILE)

    def touched(self, chosen: np.ndarray) -> np.ndarray:
        """For each tile row, whether a whole vector is true in one of its rows."""
        return self.padded(chosen, np.dtype(bool)).max(axis=1)
