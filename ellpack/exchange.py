"""Rows and tiles on their way between neighbouring ranks. A product makes no collective call.

Each block knows its partners: the ranks whose columns it may have, and those that may have its own. The owner of a row
of B sees which third rank's columns it sends to whom, and introduces the two to each other in the same messages. So the
result of a product knows its partners too. Only a matrix that was made from entries has to find them, once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from . import exchange_loops as loops
from .arena import take
from .block import LIKE, Block, Demand, Pile
from .comm import Communicator
from .exchange_loops import Parcel
from .partition import Partition
from .simd import GROUP, TILE
from .wire import Partners

_IN_PAGES, _STRANGERS = np.empty(0, np.int64), np.zeros((0, 1), np.bool_)
_NO_BOUNDS = np.empty(0, np.int64)
_MARGIN = 0.99  # for rounding, in telling which terms count


class Factor(Protocol):
    """What an exchange needs of a matrix."""

    block: Block
    rows: Partition
    columns: Partition
    symmetric: bool


class Ghosts(NamedTuple):
    """Other ranks' rows of B."""

    handles: np.ndarray  # for every row in the window
    largest: np.ndarray  # the norm, likewise
    partners: Partners  # all that the product may have
    memory: object  # must be held as long as the handles are used


@functools.lru_cache(maxsize=256)
def joined(*sets: Partners) -> Partners:
    return tuple(sorted(set().union(*sets)))


@functools.lru_cache(maxsize=256)
def _as_array(partners: Partners) -> np.ndarray:
    return np.array(partners, np.int32)


def largest_by_row(b: Factor) -> np.ndarray:
    """The largest norm of each row in the window; zero for those of other ranks."""
    largest = np.zeros(len(b.rows.window.tiles), np.float32)
    largest[b.rows.window.first : b.rows.window.last] = b.block.norms[:, 0]
    return largest


def partners_of(block: Block, columns: Partition) -> Partners:
    if block.partners is None:
        block.partners = columns.comm.partners(
            np.unique(columns.window.owners[block.columns[block.norms > 0]]).tolist()
        )
    return block.partners


def seen_from_rows(block: Block, columns: Partition) -> Demand:
    """What the block's transpose asks of this rank."""
    partners = partners_of(block, columns)
    window, largest = columns.window, np.zeros((len(partners) + 1, len(block.counts), 2), np.float32)
    loops.seen_from_rows(block.columns, block.norms, block.counts, (window.tiles, window.seats(partners)), largest)
    return largest[:-1]


def _swap_rows(comm: Communicator, partners: Partners, seats: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    buffer, ends = loops.pack_rows(seats, len(partners), rows)
    return loops.unpack_rows(comm.wire.start(partners, buffer, ends.tolist())(), rows.shape[1])


def demand_of(a: Factor) -> Demand:
    """The largest norm that each partner has in each of this rank's tile columns. Symmetry tells it without asking."""
    block, window = a.block, a.columns.window
    if block.demand is None and a.symmetric:
        block.demand = seen_from_rows(block, a.columns)
    elif block.demand is None:
        partners, largest = partners_of(block, a.columns), np.zeros((len(window.tiles), 2), np.float32)
        loops.column_norms(block.columns, block.norms, block.counts, a.rows.first, largest)
        largest[window.first : window.last] = 0
        wanted, seats = np.flatnonzero(largest.view(np.int64)), window.seats(partners)
        wanted = wanted[np.argsort(seats[wanted], kind="stable")]
        requests = np.column_stack([window.tiles[wanted].astype(float), largest[wanted]])
        seats, requests = _swap_rows(a.rows.comm, partners, seats[wanted].astype(np.int64), requests)
        block.demand = np.zeros((len(partners), a.columns.local_tiles, 2), np.float32)
        block.demand[seats, requests[:, 0].astype(np.int64) - a.columns.first] = requests[:, 1:]
    return block.demand


def in_window(a: Factor, own: np.ndarray) -> np.ndarray:
    """A vector, (tiles, 8), at all columns that the matrix has, from each rank's `own` tiles of it."""
    columns, window = a.columns, a.columns.window
    if columns.comm.size == 1:
        return own
    seats, rows = np.nonzero(demand_of(a).view(np.int64)[..., 0])
    records = np.column_stack([columns.first + rows, own[rows]]).astype(float, copy=False)
    _, records = _swap_rows(columns.comm, partners_of(a.block, columns), seats.copy(), records)
    places = window.renumber(records[:, 0].astype(np.int32))
    result = np.zeros((len(window.tiles), TILE), own.dtype)
    result[window.first : window.last], result[places] = own, records[:, 1:]
    return result


def border_groups(a: Factor) -> np.ndarray:
    """For each of this rank's groups of rows, whether it has a tile in another rank's columns."""
    if a.block.border is None:
        seen = demand_of(a) if a.symmetric else seen_from_rows(a.block, a.columns)
        first = a.rows.first % GROUP
        rows = np.zeros(-(-(first + a.rows.local_tiles) // GROUP) * GROUP * bool(a.rows.local_tiles), bool)
        rows[first : first + a.rows.local_tiles] = seen.view(np.int64)[..., 0].any(axis=0)
        a.block.border = rows.view(np.int64) != 0
    return a.block.border


def _start(
    comm: Communicator, partners: Partners, parcel: Parcel, dtype: np.dtype, meet: np.ndarray | None
) -> Callable[[int, bool], tuple[Pile, Partners]]:
    """Send tiles: rows of B with who must `meet`, or else mirrors. The function gives the arrivals and new partners."""
    count, ranks, like = len(partners), _as_array(partners), LIKE[dtype]
    tiles = int(parcel[0][-1]) if count else 0
    buffer = take(count * (loops.HEAD + 8 + 4 * count) + tiles * (loops.LABEL + TILE * TILE * dtype.itemsize))
    ends = loops.pack_tiles(like, parcel, ranks, _STRANGERS if meet is None else meet, meet is None, buffer)
    receive = comm.wire.start(partners, buffer, ends.tolist())

    def finish(first: int, flip: bool) -> tuple[Pile, Partners]:
        messages = receive()
        records, new = loops.survey(messages, ranks)
        pile = Pile(records, dtype).close(records)
        loops.unpack_tiles(like, messages, first, flip, (pile.pages.addresses, pile.labels))
        return pile, tuple(new.tolist())

    return finish


def start_fetch(a: Factor, b: Factor, screen: float, beyond: float, half: bool) -> Callable[[], Ghosts]:
    """Send the rows of B that other ranks need for A B, each only as far as its tiles can pass `screen`.

    A term of the size `beyond` forms a tile, and only `half` of a symmetric result is formed. Returns a function
    that waits.
    """
    block, window, demand = b.block, b.columns.window, demand_of(a)
    partners = asking = partners_of(a.block, a.columns)
    if block.partners is not None and (partners := joined(asking, block.partners)) != asking:
        demand, given = np.zeros((len(partners), len(block.counts), 2), np.float32), demand
        demand[np.searchsorted(_as_array(partners), asking)] = given
    meet = np.zeros((len(partners), len(partners) + 1), np.bool_)
    arrays, columns = (block.tiles, block.columns, block.norms, block.counts), (window.tiles, window.seats(partners))
    limits = tuple(map(np.float32, (_MARGIN * screen, _MARGIN * beyond, b.rows.rounding * screen)))
    bounds = a.rows.bounds if half else _NO_BOUNDS
    parcel = loops.list_needed(arrays, (_as_array(partners), demand, bounds), b.rows.first, columns, limits, meet)
    receive = _start(b.rows.comm, partners, parcel, block.dtype, meet)

    def finish() -> Ghosts:
        pile, new = receive(0, False)
        b.rows.window.renumber(pile.labels[:, 0])
        window.renumber(pile.labels[:, 1])
        largest = largest_by_row(b)
        handles, index = loops.index_ghosts(LIKE[block.dtype], (pile.pages.addresses, pile.labels), largest)
        return Ghosts(handles, largest, joined(partners, joined(new)) if new else partners, (pile, index))

    return finish


def mirrored_elsewhere(
    piles: list[Pile] | tuple[np.ndarray, np.ndarray],
    dtype: np.dtype,
    shape: tuple[Partition, Partition],
    partners: Partners,
    error: float,
) -> Pile:
    """Send tiles to the owners of their columns, with up to this `error`. Returns the arrivals, transposed.

    The tiles are those of some piles, or a list of addresses and one of labels.
    """
    (rows, columns), pages = shape, _IN_PAGES
    if isinstance(piles, tuple):
        tiles, labels = piles
    elif len(piles) == 1:
        tiles, pages, labels = _IN_PAGES, piles[0].pages.addresses, piles[0].labels
    else:
        tiles, labels = map(np.concatenate, zip(*(pile.listed() for pile in piles), strict=True))
    window = columns.window.tiles, columns.window.seats(partners)
    parcel = loops.list_leaving(LIKE[dtype], (pages, labels), rows.first, window, len(partners), error, tiles)
    pile, _ = _start(rows.comm, partners, parcel, dtype, None)(columns.first, True)
    rows.window.renumber(pile.labels[:, 1])
    return pile
