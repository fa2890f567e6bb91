"""Memory for tiles, in pages of one size that are used again and again.

Fresh memory costs as much as a small product. Here the page that was freed last, and so may still be in the cache, is
handed out first; and since any page serves any matrix, none is lost between others.
"""

from __future__ import annotations

import threading

import numpy as np

from .simd import PAGE

_SLAB = 1 << 10  # pages that are allocated together; those that are never reached cost nothing


class _Stock:
    def __init__(self) -> None:
        self.slabs: list[np.ndarray] = []
        self.free: list[int] = []  # addresses; the last is next
        self.returned: list[np.ndarray] = []  # by finalisers, which may run at any moment and so take no lock
        self.lock = threading.Lock()

    def _tidy(self) -> None:
        while self.returned:
            self.free += self.returned.pop(0)[::-1].tolist()

    def release(self) -> None:
        with self.lock:
            self._tidy()
            free = set(self.free)
            self.slabs = [slab for slab in self.slabs if not free.issuperset(_addresses(slab))]
            kept = {address for slab in self.slabs for address in _addresses(slab)}
            self.free = [address for address in self.free if address in kept]

    def take(self, count: int) -> np.ndarray:
        with self.lock:
            self._tidy()
            while len(self.free) < count:
                self.slabs.append(np.empty(_SLAB * PAGE + 4096, np.uint8))
                self.free[:0] = _addresses(self.slabs[-1])
            taken = self.free[: -count - 1 : -1]
            del self.free[len(self.free) - count :]
        return np.array(taken, np.int64)


def _addresses(slab: np.ndarray) -> list[int]:
    start = -(-slab.ctypes.data // 4096) * 4096
    return list(range(start + (_SLAB - 1) * PAGE, start - 1, -PAGE))


_stock = _Stock()


def release() -> None:
    """Give the slabs that have no page in use back to the system."""
    _stock.release()


class Pages:
    """Room for so many bytes, not cleared, for as long as this object lives."""

    def __init__(self, size: int) -> None:
        self._returned, self.addresses = _stock.returned, np.empty(0, np.int64)
        self.addresses = _stock.take(-(-size // PAGE))

    def shrink(self, size: int) -> None:
        kept = -(-size // PAGE)
        self.addresses, spare = self.addresses[:kept], self.addresses[kept:]
        self._returned.append(spare)

    def __del__(self) -> None:
        self._returned.append(self.addresses)
