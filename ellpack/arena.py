"""Memory for lists and messages that is used again and again, since fresh pages cost as much as a small product."""

from __future__ import annotations

import bisect
import threading
from typing import Any

import numpy as np

_SMALLEST = 1 << 16  # bytes; malloc reuses smaller ones by itself
_CHUNK_FACTOR = 6  # a new chunk has room for so many like the request; pages that are never reached cost nothing
_SMALLEST_CHUNK = 1 << 26
_LINE = 64


class _Chunk:
    """One allocation, handed out first fit, so that its far end stays untouched for as long as possible."""

    def __init__(self, size: int) -> None:
        self.memory = np.empty(size + _LINE, np.uint8)
        start = -(-self.memory.ctypes.data // _LINE) * _LINE
        self.free = [(start, start + size)]  # addresses, in order
        self.returned: list[tuple[int, int]] = []  # by finalisers, which may run at any moment and so take no lock
        self.leases = 0

    def tidy(self) -> None:
        while self.returned:
            start, stop = self.returned.pop()
            place = bisect.bisect(self.free, (start, stop))
            if place < len(self.free) and self.free[place][0] == stop:
                stop = self.free.pop(place)[1]
            if place and self.free[place - 1][1] == start:
                place -= 1
                start = self.free.pop(place)[0]
            self.free.insert(place, (start, stop))
            self.leases -= 1

    def lease(self, size: int) -> _Lease | None:
        for place, (start, stop) in enumerate(self.free):
            if stop - start >= size:
                self.free[place : place + 1] = [(start + size, stop)] if stop - start > size else []
                self.leases += 1
                return _Lease(self, start, size)
        return None


class _Lease:
    """Part of a chunk, given back when the last array on it is gone."""

    def __init__(self, chunk: _Chunk, start: int, size: int) -> None:
        self._chunk, self._range = chunk, (start, start + size)
        self.__array_interface__ = {"data": (start, False), "shape": (size,), "typestr": "|u1", "version": 3}

    def __del__(self) -> None:
        self._chunk.returned.append(self._range)


_chunks: list[_Chunk] = []
_lock = threading.Lock()


def _drop_idle() -> None:
    for chunk in _chunks:
        chunk.tidy()
    _chunks[:] = [chunk for chunk in _chunks if chunk.leases]


def release() -> None:
    """Give the chunks that are not in use back to the system."""
    with _lock:
        _drop_idle()


def take(size: int) -> np.ndarray:
    """`size` bytes, not cleared."""
    if size < _SMALLEST:
        return np.empty(size, np.uint8)
    rounded = -(-size // _LINE) * _LINE
    with _lock:
        for chunk in _chunks:
            chunk.tidy()
        lease = next(filter(None, (chunk.lease(rounded) for chunk in _chunks)), None)
        if lease is None:
            _drop_idle()
            try:
                _chunks.append(_Chunk(max(_CHUNK_FACTOR * rounded, _SMALLEST_CHUNK)))
            except MemoryError:
                _chunks.append(_Chunk(rounded))
            lease = _chunks[-1].lease(rounded)
    return np.asarray(lease)[:size]


def empty(count: int, dtype: Any = float) -> np.ndarray:
    """A vector, not cleared."""
    return take(int(count) * np.dtype(dtype).itemsize).view(dtype)
