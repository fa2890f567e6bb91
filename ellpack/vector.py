"""A vector of which each rank holds a part."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .comm import Communicator, Later

_SIGN = np.uint64(1 << 63)


def _entrywise(operation: Callable[[Any, Any], Any]) -> Callable[[Vector, Any], Vector]:
    def apply(self: Vector, other: Any) -> Vector:
        return Vector(operation(self.local, other.local if type(other) is Vector else other), self.comm)

    return apply


class Vector:
    """`local` is this rank's part, an array of any shape that must not be changed. It may be empty.

    Arithmetic takes numbers, vectors, and arrays that fit the local part. What gives a number is collective, and has a
    twin that gives it `later`, so that several share one call: see `Communicator.sum_later`.
    """

    __slots__ = ("_largest", "_squared", "_sum", "comm", "local")
    __array_ufunc__ = None  # so that `array * vector` comes here

    def __init__(self, local: np.ndarray, comm: Communicator) -> None:
        self.local, self.comm = local, comm
        self._largest: Later[float] | None = None
        self._squared: Later[float] | None = None
        self._sum: Later[float] | None = None

    def __repr__(self) -> str:
        return f"<ellpack.Vector with {self.local.shape} on rank {self.comm.rank}>"

    __add__ = __radd__ = _entrywise(operator.add)
    __mul__ = __rmul__ = _entrywise(operator.mul)
    __sub__, __rsub__ = _entrywise(operator.sub), _entrywise(lambda mine, other: other - mine)
    __truediv__ = _entrywise(operator.truediv)
    __gt__, __lt__ = _entrywise(operator.gt), _entrywise(operator.lt)

    def __neg__(self) -> Vector:
        return Vector(-self.local, self.comm)

    def __abs__(self) -> Vector:
        return Vector(abs(self.local), self.comm)

    def __bool__(self) -> bool:
        raise TypeError("A vector is neither true nor false. Use its max().")

    def like(self, local: np.ndarray) -> Vector:
        """Another vector on the same ranks."""
        return Vector(local, self.comm)

    def sum_later(self) -> Later[float]:
        if self._sum is None:
            self._sum = self.comm.sum_later(float(self.local.sum()))
        return self._sum

    def max_later(self) -> Later[float]:
        if self._largest is None:
            self._largest = self.comm.max_later(float(self.local.max()) if self.local.size else -np.inf)
        return self._largest

    def dot_later(self, other: Vector) -> Later[float]:
        if other is not self:
            return self.comm.sum_later(float(np.vdot(self.local, other.local)))
        if self._squared is None:
            self._squared = self.comm.sum_later(float(np.vdot(self.local, self.local)))
        return self._squared

    def sum(self) -> float:
        return self.sum_later()()

    def max(self) -> float:
        return self.max_later()()

    def dot(self, other: Vector) -> float:
        return self.dot_later(other)()

    def norm(self) -> float:
        return self.dot(self) ** 0.5

    def sorted_entry(self, place: int) -> float:
        """The entry that sorting would bring to this place. Its bytes are found one by one, by counting."""
        values = np.asarray(self.local, float).ravel()
        if self.comm.size == 1:
            return float(np.partition(values, place)[place])
        keys = np.where(np.signbit(values), ~values.view(np.uint64), values.view(np.uint64) | _SIGN)  # ordered alike
        for shift in range(56, -1, -8):
            digits = (keys >> np.uint64(shift)).astype(np.uint8)
            below = np.append(0, np.cumsum(self.comm.sum(np.bincount(digits, minlength=256))))
            digit = np.searchsorted(below, place, side="right") - 1
            keys, values, place = keys[digits == digit], values[digits == digit], place - below[digit]
        return self.like(values).max()
