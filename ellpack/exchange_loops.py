"""The compiled loops that list, pack and unpack what travels between ranks.

A rank's partners have seats, in rank order; the seat after the last stands for the rank itself. A message begins with
its length in bytes, as an int64, and two int32 counts: of its records, and of the ranks that it introduces. Those ranks
follow, and then the records. That of a tile is three int32, for its row, its column, and its size class with its
scale and number of words; and then its entries, as they are or rounded to whole fractions of that scale.
"""

from __future__ import annotations

import numpy as np
from numba import carray
from numba.cpython.unsafe.numbers import leading_zeros

from . import simd
from .jit import compiled
from .simd import TILE, as_pointer, uint64

HEAD, LABEL = 16, 12  # bytes
_AREA = TILE * TILE
_INFINITE = 1020  # the class of infinity; those of NaN follow it
_CLASS_MASK, _WORDS_SHIFT, _SCALE_MASK = 2047, 11, -(1 << 16)  # of the third number
_WORD, _WHOLE = 4 * TILE, 9  # bytes; and the number of words that stands for entries as they are
_NOISE = TILE / 12**0.5  # the Frobenius norm of the errors of rounding a tile to whole numbers
_ONLY_LABEL = np.float32(-1)  # in place of an error
_SHIFT = 3  # from a tile row to its group
_BATCH = 32  # tiles whose rounding is chosen together, while the next are on their way into the cache


# Tiles to send, seat by seat: the ends of the seats; the tiles' addresses; their rows and columns in the whole matrix
# and their size classes, (tiles, 3); and the errors that rounding may make.
Parcel = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def seen_from_rows(columns: np.ndarray, norms: np.ndarray, counts: np.ndarray, window: tuple, out: np.ndarray) -> None:
    """The largest norm of each row in the even and the odd groups of each seat's columns, (seats + 1, rows, 2)."""
    whole, seats = window
    for row in range(len(counts)):
        for slot in range(counts[row] - 1, -1, -1):
            column = uint64(columns[row, slot])
            out[uint64(seats[column]), row, uint64(whole[column] >> _SHIFT & 1)] = norms[row, slot]


@compiled
def column_norms(columns: np.ndarray, norms: np.ndarray, counts: np.ndarray, first: int, out: np.ndarray) -> None:
    """The largest norm in each column, of the even and of the odd groups of rows."""
    for row in range(len(counts)):
        odd = uint64((first + row) >> _SHIFT & 1)
        for slot in range(counts[row]):
            column = uint64(columns[row, slot])
            out[column, odd] = max(out[column, odd], norms[row, slot])


@compiled
def list_needed(block: tuple, askers: tuple, first: int, window: tuple, limits: tuple, meet: np.ndarray) -> Parcel:
    """The tiles that pass the screen in a product with the norms of the askers' demand.

    With the `bounds` of a symmetric result's rows, a column outside an asker's groups is formed only by the even or by
    the odd ones. The label of a row's largest tile is sent in any case, since the terms of diagonal tiles follow it.
    Two seats `meet` if one gets a tile in the other's columns that is large enough to form a tile.
    """
    (tiles, columns, norms, counts), (ranks, demand, bounds), (whole, seats) = block, askers, window
    (screen, beyond, error), most = limits, 1
    for seat in range(len(demand)):
        for row in range(len(counts)):
            most += counts[row] * (max(demand[seat, row, 0], demand[seat, row, 1]) > 0)
    ends, listed, bits = np.empty(len(demand), np.int64), np.int64(0), norms.view(np.int32)
    addresses, labels, errors = np.empty(most, np.int64), np.empty((most, 3), np.int32), np.empty(most, np.float32)
    sizes = np.empty(4, np.float32)  # the demand of the even groups, of the odd ones, and twice that of all
    for seat in range(len(demand)):
        low, high = 0, 1 << 31
        if len(bounds):
            low, high = bounds[ranks[seat]] >> _SHIFT, (bounds[ranks[seat] + 1] - 1) >> _SHIFT
        for row in range(len(counts)):
            sizes[0], sizes[1] = demand[seat, row, 0], demand[seat, row, 1]
            sizes[2] = sizes[3] = max(sizes[0], sizes[1])
            for slot in range(counts[row] * (sizes[2] > 0)):
                norm = norms[row, slot]
                if norm * sizes[2] < screen:
                    break
                at, column = uint64(listed), uint64(columns[row, slot])
                group = whole[column] >> _SHIFT
                size = sizes[uint64((group ^ (group < low)) & 1 | 2 * ((low <= group) & (group <= high)))]
                needed = (size > 0) & (norm * size >= screen)
                addresses[at], errors[at] = tiles[row, slot], error / size if needed else _ONLY_LABEL
                labels[at, 0], labels[at, 1], labels[at, 2] = first + row, whole[column], bits[row, slot] >> 21
                listed += needed | (slot == 0)
                meet[seat, uint64(seats[column])] |= needed & (norm * size >= beyond)
        ends[seat] = listed
    return ends, addresses, labels, errors


@compiled
def list_leaving(
    like: np.ndarray, pile: tuple, first: int, window: tuple, partners: int, error: float, tiles: np.ndarray
) -> Parcel:
    """The tiles in other ranks' columns, labelled as their transposes. They lie at `tiles`, or else in the pages."""
    (pages, labels), (whole, seats) = pile, window
    ends = np.zeros(partners + 2, np.int64)
    for number in range(len(labels)):
        ends[uint64(seats[uint64(labels[number, 1])] + 1)] += 1
    ends = np.cumsum(ends)
    count = ends[partners]
    addresses, mirrors = np.empty(count, np.int64), np.empty((count, 3), np.int32)
    for number in range(len(labels)):
        column = uint64(labels[number, 1])
        seat = uint64(seats[column])
        if seat < partners:
            at = uint64(ends[seat])
            addresses[at] = tiles[number] if len(tiles) else simd.tile_address(like, pages, number)
            mirrors[at, 0], mirrors[at, 1] = whole[column], first + labels[number, 0]
            mirrors[at, 2], ends[seat] = labels[number, 2], ends[seat] + 1
    return ends[:partners], addresses, mirrors, np.full(count, error, np.float32)


@compiled
def _numbers(address: int, count: int) -> np.ndarray:
    return carray(as_pointer(address), count, np.int32)


@compiled
def _close(start: int, end: int, records: int, introduced: int) -> int:
    """Write the head of a message, and return its end, which is a multiple of 8 bytes on."""
    length = (end - start + 7) // 8 * 8
    carray(as_pointer(start), 1, np.int64)[0] = length
    _numbers(start, 4)[2], _numbers(start, 4)[3] = records, introduced
    return start + length


@compiled
def _levels(words: int) -> np.float32:
    """The whole number that stands for a tile's scale. It leaves room for the rounding of single precision."""
    return np.float32(0.999) * np.float32(1 << (4 * words - 1)) - np.float32(1)


@compiled
def _words(ratio: float) -> int:
    """The fewest whose levels reach this ratio, or 9."""
    needed = np.int64(min(ratio * np.float32(1.002), np.float32(1e10))) + 2
    return min((68 - leading_zeros(needed)) >> 2, _WHOLE)  # type: ignore[call-arg]


@compiled
def _choose_words(like: np.ndarray, parcel: Parcel, start: int, steps: np.ndarray) -> None:
    """Complete the labels of a batch of tiles, and give the `steps` of their rounding, with the inverses."""
    (_, tiles, labels, errors), scale = parcel, np.empty(1, np.float32)
    bits, stop = scale.view(np.int32), parcel[0][-1]
    for number in range(uint64(start), uint64(min(start + len(steps), stop))):
        scale[0] = simd.largest_entry(simd.load(like, tiles[number]))
        bits[0] = (bits[0] & _SCALE_MASK) - _SCALE_MASK  # rounded up to what fits the label
        usable = (labels[number, 2] < _INFINITE) & (errors[number] > 0) & (scale[0] > 1e-30) & (scale[0] < 1e30)
        words = _words(np.float32(_NOISE) * scale[0] / errors[number] if usable else np.float32(np.inf))
        step, at = np.float64(scale[0]) / _levels(words), number - uint64(start)
        words = 0 if errors[number] == _ONLY_LABEL else _WHOLE if _WORD * words >= _AREA * like.itemsize else words
        labels[number, 2] |= words << _WORDS_SHIFT | bits[0]
        steps[at, 0], steps[at, 1] = step, 1 / step


@compiled
def pack_tiles(
    like: np.ndarray, parcel: Parcel, partners: np.ndarray, meet: np.ndarray, mirror: bool, buffer: np.ndarray
) -> np.ndarray:
    """Returns the ends of the messages. A tile whose `mirror` is rounded is so at home too, to keep the symmetry."""
    (ends, tiles, labels, _), steps = parcel, np.empty((_BATCH, 2))
    origin, whole, result = np.int64(buffer.ctypes.data), _AREA * like.itemsize, np.empty(len(ends), np.int64)
    at, first = origin, 0
    for seat in range(len(ends)):
        start, at, introduced = at, at + HEAD, 0
        for other in range(len(meet)):
            if other != seat and (meet[seat, other] or meet[other, seat]):
                _numbers(at, 1)[0], at, introduced = partners[other], at + 4, introduced + 1
        for number in range(uint64(first), uint64(ends[seat])):
            place = number % uint64(_BATCH)
            if place == 0:
                _choose_words(like, parcel, np.int64(number), steps)
            simd.prefetch(like, tiles[uint64(min(np.int64(number) + _BATCH, ends[-1] - 1))])
            tile, label, words = simd.load(like, tiles[number]), _numbers(at, 3), labels[number, 2] >> _WORDS_SHIFT & 15
            label[0], label[1], label[2], at = labels[number, 0], labels[number, 1], labels[number, 2], at + LABEL
            if words == _WHOLE:
                simd.store(tile, at)
            elif words:
                simd.store_rounded(tile, steps[place, 1], words, at)
                if mirror:
                    simd.store(simd.load_rounded(like, steps[place, 0], words, at), tiles[number])
            at += whole if words == _WHOLE else _WORD * words
        at, first = _close(start, at, ends[seat] - first, introduced), ends[seat]
        result[seat] = at - origin
    return result


@compiled
def survey(messages: np.ndarray, known: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of records in the messages, and the ranks that they introduce and that are not among the `known`."""
    records, count = 0, 0
    for message in messages:
        records, count = records + _numbers(message, 4)[2], count + _numbers(message, 4)[3]
    new, count = np.empty(count, np.int32), 0
    for message in messages:
        seat = 0
        for rank in _numbers(message + HEAD, _numbers(message, 4)[3]):
            while seat < len(known) - 1 and known[seat] < rank:
                seat += 1
            new[count], count = rank, count + (known[seat] != rank)
    return records, new[:count]


@compiled
def unpack_tiles(like: np.ndarray, messages: np.ndarray, first: int, flip: bool, pile: tuple) -> None:
    """Into a pile, with the rows counted from `first`."""
    (pages, labels), used = pile, 0
    scale, whole = np.empty(1, np.float32), _AREA * like.itemsize
    bits = scale.view(np.int32)
    for message in messages:
        at = message + HEAD + 4 * _numbers(message, 4)[3]
        for _ in range(_numbers(message, 4)[2]):
            label, at = _numbers(at, 3), at + LABEL
            bits[0], words = label[2] & _SCALE_MASK, label[2] >> _WORDS_SHIFT & 15
            if 0 < words < _WHOLE:
                tile = simd.load_rounded(like, np.float64(scale[0]) / _levels(words), words, at)
            else:  # no product reads a tile without entries
                tile = simd.load(like, at if words else simd.tile_address(like, pages, used))
            if flip:
                tile = simd.transposed(tile)
            simd.prefetch(like, simd.tile_address(like, pages, min(used + 6, len(labels) - 1)))
            simd.store(tile, simd.tile_address(like, pages, used))
            labels[used, 0], labels[used, 1], labels[used, 2] = label[0] - first, label[1], label[2] & _CLASS_MASK
            at, used = at + (whole if words == _WHOLE else _WORD * words), used + 1


@compiled
def index_ghosts(like: np.ndarray, pile: tuple, largest: np.ndarray) -> tuple[np.ndarray, tuple]:
    """A handle for each row, from a pile that holds them one after another. Also gives their `largest` norms."""
    (pages, labels), count = pile, len(pile[1])
    tiles, numbers = np.empty(count, np.int64), np.zeros((3, count + 1), np.int32)  # columns, norms, and counts
    origin, stride, handles = np.int64(numbers.ctypes.data), 4 * (count + 1), np.zeros((len(largest), 5), np.int64)
    handles[:, 3], start, norms = origin + 2 * stride + 4 * count, 0, numbers[1].view(np.float32)
    for at in range(count):
        row = uint64(labels[at, 0])
        tiles[at], numbers[0, at], numbers[1, at] = (
            simd.tile_address(like, pages, at),
            labels[at, 1],
            labels[at, 2] << 21,
        )
        if at == 0 or labels[at - 1, 0] != labels[at, 0]:
            handles[row, 0], handles[row, 1] = np.int64(tiles.ctypes.data) + 8 * at, origin + 4 * at
            handles[row, 2], handles[row, 3] = origin + stride + 4 * at, origin + 2 * stride + 4 * at
            start, largest[row] = at, norms[at]
        numbers[2, start] += 1
    return handles, (tiles, numbers)


@compiled
def pack_rows(seats: np.ndarray, partners: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Messages whose records are rows of doubles, each for its seat, and their ends. The seats ascend."""
    buffer, ends = np.empty(HEAD * partners + rows.nbytes, np.uint8), np.empty(partners, np.int64)
    origin, row = np.int64(buffer.ctypes.data), 0
    at = origin
    for seat in range(partners):
        start, at, first = at, at + HEAD, row
        while row < len(rows) and seats[row] == seat:
            for value in rows[row]:
                carray(as_pointer(at), 1, np.float64)[0], at = value, at + 8
            row += 1
        at = _close(start, at, row - first, 0)
        ends[seat] = at - origin
    return buffer, ends


@compiled
def unpack_rows(messages: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The seats of their senders, and the rows."""
    count = 0
    for message in messages:
        count += _numbers(message, 4)[2]
    seats, rows, count = np.empty(count, np.int64), np.empty((count, width)), 0
    for seat in range(len(messages)):
        given = carray(as_pointer(messages[seat] + HEAD), (_numbers(messages[seat], 4)[2], width), np.float64)
        for row in range(len(given)):
            for column in range(width):
                rows[count, column] = given[row, column]
            seats[count], count = seat, count + 1
    return seats, rows
