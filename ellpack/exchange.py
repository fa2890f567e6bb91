"""Rows and tiles on their way between ranks, in typed buffers that the compiled loops read in place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arena import take
from .block import Block
from .jit import compiled
from .partition import Partition
from .simd import TILE

_HEAD = 64  # bytes before the tiles, which then begin on cache lines
_NO_ROW = np.zeros(1, np.int32)  # the count that the handle of a row without tiles points at


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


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


def _pack(block: Block, header: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One buffer: the number of tiles, their values, columns and norms, then 32-bit `header` numbers."""
    count, picks = len(rows), rows * block.width + slots
    buffer = take(_HEAD + count * (block.values.strides[1] + 8) + 4 * len(header))
    buffer[:8].view(np.int64)[:] = count
    values, columns, norms, tail = _unpack(buffer, block.values.dtype)
    np.take(block.values.reshape(-1, TILE * TILE), picks, axis=0, out=values, mode="clip")
    columns[:], norms[:], tail[:] = block.columns.ravel()[picks], block.norms.ravel()[picks], header
    return buffer


def _unpack(buffer: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count = int(buffer[:8].view(np.int64)[0])
    end = _HEAD + count * TILE * TILE * dtype.itemsize
    numbers = buffer[end:].view(np.int32)
    values = buffer[_HEAD:end].view(dtype).reshape(count, TILE * TILE)
    return values, numbers[:count], numbers[count : 2 * count].view(np.float32), numbers[2 * count :]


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
        replies[rank] = _pack(b, needed.sum(axis=1), rows[places], slots)
    receive = b_rows.comm.start_exchange(replies)

    def finish() -> tuple[np.ndarray, object]:
        buffers, handles = receive(), np.zeros((b_rows.tiles, 5), np.int64)
        handles[:, 3] = _address(_NO_ROW)
        for rank, buffer in buffers.items():
            values, columns, norms, counts = _unpack(buffer, b.values.dtype)
            rows, before = wanted[asked[rank]], np.cumsum(counts, dtype=np.int64) - counts
            handles[rows, 0] = _address(values) + before * b.values.strides[1]
            handles[rows, 1], handles[rows, 2] = _address(columns) + 4 * before, _address(norms) + 4 * before
            handles[rows, 3] = _address(counts) + 4 * np.arange(len(rows))
        return handles, buffers

    return on_border, finish


def send_to_columns(block: Block, rows: Partition, columns: Partition) -> tuple[np.ndarray, object]:
    """Send each tile to the rank that owns its column, unless that is this rank.

    Returns (column, row, size class, address) of the tiles that arrive, and the buffers that hold them.
    """
    local, slots = np.nonzero(block.filled & ((block.columns < columns.first) | (block.columns >= columns.last)))
    outgoing = {
        rank: _pack(block, local[at] + rows.first, local[at], slots[at])
        for rank, at in columns.split(block.columns[local, slots]).items()
    }
    buffers = rows.comm.start_exchange(outgoing)()
    arrivals = [np.empty((0, 4), np.int64)]
    for buffer in buffers.values():
        values, tile_columns, norms, tile_rows = _unpack(buffer, block.values.dtype)
        addresses = _address(values) + block.values.strides[1] * np.arange(len(values))
        arrivals.append(np.stack([tile_columns, tile_rows, norms.view(np.int32) >> 21, addresses], axis=1))
    return np.concatenate(arrivals), buffers
