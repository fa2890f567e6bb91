"""A rank's own numbers for the tile columns that it has met, so that no table in a product has to hold all of them.

Columns are numbered in units of two groups. The units with this rank's rows come first, in their order, and the others
as they are met. Which half of a symmetric product a group forms depends on whether the other group is even and on
whether it comes earlier. So the two groups of an earlier unit change places, and the rule holds in both numberings.
"""

from __future__ import annotations

import numpy as np

from .jit import compiled
from .simd import GROUP
from .wire import Partners

_UNIT = 2 * GROUP
_SPREAD = 40503  # odd, and near 2¹⁶ over the golden ratio


@compiled
def _look_up(table: np.ndarray, tiles: np.ndarray) -> int:
    """Replace tiles by their numbers, up to the first that has none. Returns how many."""
    mask = len(table) - 1
    for at in range(len(tiles)):
        unit = tiles[at] // _UNIT
        slot = np.uint64(unit * _SPREAD & mask)
        while table[slot, 0] != unit:
            if table[slot, 0] < 0:
                return at
            slot = np.uint64((np.int64(slot) + 1) & mask)
        tiles[at] = table[slot, 1] ^ (tiles[at] % _UNIT)
    return len(tiles)


@compiled
def _enter(table: np.ndarray, firsts: np.ndarray) -> None:
    """`firsts` are the tiles with the numbers 0, _UNIT, and so on."""
    for place in range(len(firsts)):
        unit = firsts[place] // _UNIT
        slot = unit * _SPREAD & (len(table) - 1)
        while table[slot, 0] >= 0:
            slot = (slot + 1) & (len(table) - 1)
        table[slot, 0], table[slot, 1] = unit, _UNIT * place + firsts[place] % _UNIT


class Window:
    """Number j stands for the tile `tiles[j]`, and this rank's are `first` up to `last`. No number ever changes."""

    def __init__(self, bounds: np.ndarray, rank: int) -> None:
        self._bounds, self._rank = bounds, rank
        first, last = bounds[rank : rank + 2].tolist()
        self.base = first - first % _UNIT  # the tile with the number 0
        self.first, self.last = first - self.base, last - self.base
        self.tiles = np.arange(self.base, max(last, first + 1) + -max(last, first + 1) % _UNIT, dtype=np.int32)
        self._table = np.empty((0, 2), np.int32)
        self._seats: dict[Partners, np.ndarray] = {}

    def renumber(self, tiles: np.ndarray) -> np.ndarray:
        """Replace these tiles, in place, by their numbers."""
        rest = tiles if len(self._bounds) > 2 else tiles[:0]
        while len(rest) and (not len(self._table) or len(rest := rest[_look_up(self._table, rest) :])):
            units = np.setdiff1d(rest // _UNIT, self.tiles[::_UNIT] // _UNIT)[:, None] * _UNIT
            self.tiles = np.append(self.tiles, units + (np.arange(_UNIT) ^ GROUP * (units < self.base))).astype(
                np.int32
            )
            self._table, self._seats = np.full((1 << (len(self.tiles) // 4).bit_length(), 2), -1, np.int32), {}
            _enter(self._table, self.tiles[::_UNIT].copy())
        return tiles

    @property
    def owners(self) -> np.ndarray:
        """The rank of each number. The last unit may reach beyond the matrix."""
        return np.searchsorted(self._bounds[:-1], self.tiles, side="right") - 1

    def seats(self, partners: Partners) -> np.ndarray:
        """For each number, the place of its rank among the partners; after the last for any other rank."""
        if partners not in self._seats:
            owners, ranks = self.owners, np.array([*partners, -1])
            places = np.searchsorted(ranks[:-1], owners)
            self._seats[partners] = np.where(ranks[places] == owners, places, len(partners)).astype(np.int32)
        return self._seats[partners]
