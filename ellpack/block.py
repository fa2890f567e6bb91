"""One rank's tile rows: the tiles in any order, and ELLPACK arrays that find them."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from .arena import empty, take
from .index_loops import copy_tiles, count_rows, extent, file_by_row, sort_rows
from .pages import Pages
from .simd import PAGE, TILE
from .threads import map_ranges
from .wire import Partners

LIKE = {np.dtype(kind): np.empty((0, TILE), kind) for kind in (np.float32, np.float64)}  # tells a loop the precision
_GRAIN = 20_000  # tiles that are worth a thread for copying or sorting

# (partners, this rank's tile columns, 2): the largest norm that each partner has there, in its even and its odd groups
Demand = np.ndarray


def address_of(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Pile:
    """Tiles as they were made. Tile t lies at the t-th place in the pages, and `labels[t]` is its row, column and size.

    The row counts from this rank's first, and the size is the class of the norm.
    """

    def __init__(self, capacity: int, dtype: np.dtype) -> None:
        self._tile_bytes = TILE * TILE * dtype.itemsize
        self.pages = Pages(capacity * self._tile_bytes)
        self.labels = empty(3 * len(self.pages.addresses) * PAGE // self._tile_bytes, np.int32).reshape(-1, 3)

    def close(self, used: int) -> Pile:
        self.pages.shrink(used * self._tile_bytes)
        self.labels = self.labels[:used]
        return self

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """The addresses and labels of the tiles."""
        places = np.arange(0, PAGE, self._tile_bytes)
        return (self.pages.addresses[:, None] + places).ravel()[: len(self.labels)], self.labels

    @classmethod
    def copied(cls, tiles: np.ndarray, given: np.dtype, labels: np.ndarray, dtype: np.dtype, flip: bool) -> Pile:
        """Copies, or with `flip` transposes, of the tiles at these addresses."""
        pile = cls(len(tiles), dtype).close(len(tiles))
        pile.labels, arguments = labels, (LIKE[given], tiles, LIKE[dtype], pile.pages.addresses, flip)
        map_ranges(lambda start, stop: copy_tiles(*arguments, start, stop), len(tiles), _GRAIN)
        return pile


class Block:
    """Row i holds `counts[i]` tiles, by falling norm. That at the address `tiles[i, s]` lies in column `columns[i, s]`.

    `norms` are upper bounds of the tiles' Frobenius norms, at most a quarter too high, and zero beyond the count.
    Columns have the numbers of a window. `partners`, `demand` and `border` are what exchanges have found out, or None.
    """

    def __init__(self, rows: int, piles: Sequence[Pile], dtype: np.dtype, partners: Partners | None) -> None:
        self.partners = partners
        self._pages, self.dtype, counts = [pile.pages for pile in piles], dtype, np.zeros(rows, np.int32)
        for pile in piles:
            count_rows(pile.labels, counts)
        ends = self._make_room(counts)
        filed = np.ndarray((self.size, 2), np.int64, take(16 * self.size))
        for pile in piles:
            file_by_row(LIKE[dtype], pile.labels, pile.pages.addresses, ends, filed)
        arrays = filed, ends, self.tiles, self.columns, self.norms.view(np.int32)
        map_ranges(lambda start, stop: sort_rows(*arrays, start, stop), rows, 1 + _GRAIN // self.width)

    def _make_room(self, counts: np.ndarray) -> np.ndarray:
        """Returns the number of tiles before each row."""
        self.demand: Demand | None = None
        self.border: np.ndarray | None = None
        starts = np.empty(len(counts), np.int64)
        self.counts, (self.size, self.width) = counts, extent(counts, starts)
        shape, slots = (len(counts), self.width), len(counts) * self.width
        memory = take(16 * slots)
        self.tiles = np.ndarray(shape, np.int64, memory)
        self.columns = np.ndarray(shape, np.int32, memory, 8 * slots)
        self.norms = np.ndarray(shape, np.float32, memory, 12 * slots)
        start = address_of(memory)
        # What a compiled loop needs to find the four arrays.
        self.handle = (start, start + 8 * slots, start + 12 * slots, address_of(counts), self.width)
        return starts

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.tiles, self.columns, self.counts

    def listed(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The addresses and labels of the tiles in the `chosen` slots, (rows, width)."""
        places = np.flatnonzero(chosen)
        labels = np.empty((len(places), 3), np.int32)
        labels[:, 0], labels[:, 1] = places // self.width, self.columns.take(places)
        labels[:, 2] = self.norms.view(np.int32).take(places) >> 21
        return self.tiles.take(places), labels

    def leading(self, least: float) -> Block:
        """The tiles with at least this norm, which stay where they are."""
        view = copy.copy(self)
        view._make_room((self.norms >= least).sum(axis=1, dtype=np.int32))
        view.tiles[:], view.columns[:], norms = (one[:, : view.width] for one in (self.tiles, self.columns, self.norms))
        np.multiply(norms, norms >= least, out=view.norms)
        return view

    def copy(self, dtype: np.dtype, chosen: np.ndarray) -> Block:
        """The `chosen` slots, in this precision."""
        tiles, labels = self.listed(chosen)
        return Block(
            len(self.counts), [Pile.copied(tiles, self.dtype, labels, dtype, flip=False)], dtype, self.partners
        )


def pages_over(array: np.ndarray) -> np.ndarray:
    """The addresses that make a loop treat an array as pages."""
    return address_of(array) + np.arange(0, array.nbytes, PAGE)


def gather(tiles: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy the tiles at these addresses into a contiguous array of their precision."""
    copy_tiles(LIKE[out.dtype], tiles, LIKE[out.dtype], pages_over(out), False, 0, len(tiles))
    return out
