"""Rows and tiles on their way between ranks, in typed buffers that the compiled loops read in place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arena import take
from .block import Block, Pile, address_of, gather
from .jit import compiled
from .partition import Partition
from .simd import TILE

_HEAD = 64  # bytes before the tiles, which then begin on cache lines
_NO_ROW = np.zeros(1, np.int32)  # the count that the handle of a row without tiles points at


@compiled
def _column_demand(
    columns: np.ndarray, norms: np.ndarray, counts: np.ndarray, first: int, last: int, tiles: int
) -> tuple[np.ndarray, np.ndarray]:
    """The largest norm in each tile column outside [first, last), and which rows have a tile in such a column."""
    largest, on_border = np.zeros(tiles, np.float32), np.zeros(len(counts), np.bool_)
    for row in range(len(counts)):
        for slot in range(counts[row]):
            column = columns[row, slot]
            if not first <= column < last:
                largest[column], on_border[row] = max(largest[column], norms[row, slot]), True
    return largest, on_border


def _pack(tiles: np.ndarray, dtype: np.dtype, *numbers: np.ndarray) -> np.ndarray:
    """One buffer: the number of tiles, the tiles at these addresses, and then 32-bit numbers."""
    count = len(tiles)
    buffer = take(_HEAD + count * TILE * TILE * dtype.itemsize + sum(part.nbytes for part in numbers))
    buffer[:8].view(np.int64)[:] = count
    end = _HEAD + count * TILE * TILE * dtype.itemsize
    gather(tiles, buffer[_HEAD:end].view(dtype))
    np.concatenate([part.ravel().view(np.int32) for part in numbers], out=buffer[end:].view(np.int32))
    return buffer


def _unpack(buffer: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The addresses of the tiles, and the numbers."""
    count, size = int(buffer[:8].view(np.int64)[0]), TILE * TILE * dtype.itemsize
    return address_of(buffer) + _HEAD + size * np.arange(count), buffer[_HEAD + count * size :].view(np.int32)


def start_fetch(
    a: Block, b: Block, b_rows: Partition, screen: float
) -> tuple[np.ndarray, Callable[[], tuple[np.ndarray, object]]]:
    """Ask for the rows of B that A B needs, each only as far as its tiles can pass `screen`.

    Returns which rows of A must wait for them, and a function that waits. That gives a handle for every tile row of
    B, and the buffers, which must be held as long as the handles are used.
    """
    largest, on_border = _column_demand(a.columns, a.norms, a.counts, b_rows.first, b_rows.last, b_rows.tiles)
    wanted = np.flatnonzero(largest).astype(np.int32)
    with np.errstate(over="ignore"):
        least = (screen / largest[wanted].astype(float)).astype(np.float32)
    asked = b_rows.split(wanted)
    requests = {rank: np.append(wanted[at], least[at].view(np.int32)).view(np.uint8) for rank, at in asked.items()}

    replies = {}
    for rank, request in b_rows.comm.start_exchange(requests)().items():
        rows, limits = request.view(np.int32).reshape(2, -1)
        rows = rows.astype(np.int64) - b_rows.first
        needed = b.norms[rows] >= np.maximum(limits.view(np.float32), np.float32(1e-45))[:, None]
        places, slots = np.nonzero(needed)
        picks, counts = rows[places] * b.width + slots, needed.sum(axis=1, dtype=np.int32)
        replies[rank] = _pack(b.tiles.take(picks), b.dtype, b.columns.take(picks), b.norms.take(picks), counts)
    receive = b_rows.comm.start_exchange(replies)

    def finish() -> tuple[np.ndarray, object]:
        held, handles = [], np.zeros((b_rows.tiles, 5), np.int64)
        handles[:, 3] = address_of(_NO_ROW)
        for rank, buffer in receive().items():
            tiles, numbers = _unpack(buffer, b.dtype)
            counts, start = numbers[2 * len(tiles) :], address_of(numbers)
            rows, before = wanted[asked[rank]], np.cumsum(counts, dtype=np.int64) - counts
            handles[rows, 0] = address_of(tiles) + 8 * before
            handles[rows, 1], handles[rows, 2] = start + 4 * before, start + 4 * (len(tiles) + before)
            handles[rows, 3] = start + 4 * (2 * len(tiles) + np.arange(len(rows)))
            held.append((buffer, tiles))
        return handles, held

    return on_border, finish


def mirrored_elsewhere(
    lists: list[tuple[np.ndarray, np.ndarray]], dtype: np.dtype, rows: Partition, columns: Partition
) -> list[Pile]:
    """Send each listed tile to the owner of its column, if that is another rank. Returns the arrivals, transposed."""
    leaving = [np.flatnonzero((labels[:, 1] < columns.first) | (labels[:, 1] >= columns.last)) for _, labels in lists]
    tiles = np.concatenate([np.empty(0, np.int64), *(one[0][at] for one, at in zip(lists, leaving, strict=True))])
    labels = np.concatenate([np.empty((0, 3), np.int32), *(one[1][at] for one, at in zip(lists, leaving, strict=True))])
    labels[:, 0], labels[:, 1] = labels[:, 1].copy(), labels[:, 0] + rows.first
    outgoing = {rank: _pack(tiles[at], dtype, labels[at]) for rank, at in columns.split(labels[:, 0]).items()}
    piles = []
    for buffer in rows.comm.start_exchange(outgoing)().values():
        tiles, numbers = _unpack(buffer, dtype)
        labels = numbers.reshape(-1, 3) - np.array([columns.first, 0, 0], np.int32)
        piles.append(Pile.copied(tiles, dtype, labels, dtype, flip=True))
    return piles
