"""Items that are numbered through the ranks, and standing plans to fetch some of them from their owners."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .comm import Communicator
from .jit import compiled

_Runs = list[tuple[int, slice]]  # ranks, each with its part of an array


class Numbering:
    """Rank r owns the items from `bounds[r]` up to `bounds[r + 1]`."""

    def __init__(self, bounds: np.ndarray, comm: Communicator) -> None:
        self.bounds, self.comm, self.total = bounds, comm, int(bounds[-1])
        self.first, self.last = bounds[comm.rank : comm.rank + 2].tolist()

    @classmethod
    def counted(cls, count: int, comm: Communicator) -> Numbering:
        """From the number of this rank's items. Collective."""
        return cls(np.append(0, np.cumsum(comm.table(np.array([count])))), comm)

    @property
    def own(self) -> np.ndarray:
        return np.arange(self.first, self.last)

    def owners(self, items: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, items, side="right") - 1

    def passed_round(self, own: np.ndarray) -> Iterator[np.ndarray]:
        """The values of each rank's items in turn, beginning with the own ones. Ranks without items take no part."""
        yield own
        if self.comm.size > 1 and len(own):
            ring = np.flatnonzero(np.diff(self.bounds)).tolist()
            seat = ring.index(self.comm.rank)
            for back in range(1, len(ring)):
                origin = ring[seat - back]
                given, own = own, np.empty((self.bounds[origin + 1] - self.bounds[origin], *own.shape[1:]), own.dtype)
                self.comm.wire.swap([(ring[(seat + 1) % len(ring)], given)], [(ring[seat - 1], own)])
                yield own


def sent(comm: Communicator, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send entry i of each array to `ranks[i]`. Returns the arrays of what arrives, in the order of the senders."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks, kind="stable")
    arrived = comm.deliver({rank: [array[order[run]] for array in arrays] for rank, run in _runs(ranks[order])})
    return [np.concatenate([array[:0], *parts]) for array, *parts in zip(arrays, *arrived.values(), strict=True)]


def _runs(ranks: np.ndarray) -> _Runs:
    """Of ascending ranks."""
    starts = np.flatnonzero(np.diff(ranks, prepend=-1)).tolist()
    return [(int(ranks[start]), slice(start, stop)) for start, stop in zip(starts, [*starts[1:], len(ranks)])]  # noqa: B905


@compiled
def _add_rows(places: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(places)):
        for column in range(rows.shape[1]):
            out[np.uint64(places[row]), column] += rows[row, column]


def _combined(places: np.ndarray, values: np.ndarray, size: int, operation: np.ufunc) -> np.ndarray:
    if operation is not np.add:
        out = np.full(size, -np.inf if operation is np.maximum else np.inf)
        operation.at(out, places, values)
        return out
    out, width = np.zeros((size, *values.shape[1:])), int(np.prod(values.shape[1:])) if values.ndim > 1 else 1
    _add_rows(places, np.ascontiguousarray(values, float).reshape(len(values), width), out.reshape(size, width))
    return out


class Route:
    """How the `wanted` items, in any order and with repeats, come from their owners. None stands for the own ones.

    Making one is collective. After that, only the ranks that want something of each other exchange messages.
    Items that are listed `by_owner`, in the order of the ranks, travel as they are, which saves a copy.
    """

    def __init__(self, numbering: Numbering, wanted: np.ndarray | None = None, by_owner: bool = False) -> None:
        self._comm = comm = numbering.comm
        self._own = numbering.last - numbering.first
        self._asked: np.ndarray | None = None  # the own items that are wanted, rank by rank
        self._places: np.ndarray | None = None  # of the wanted items among those that arrive
        if wanted is None or comm.size == 1:
            self._places, self._arriving = wanted, self._own
            return
        if not by_owner and (wanted[1:] <= wanted[:-1]).any():
            wanted, self._places = np.unique(wanted, return_inverse=True)
        self._from, self._arriving = _runs(numbering.owners(wanted)), len(wanted)
        asked = comm.deliver(
            {rank: (wanted[run] - numbering.bounds[rank]).astype(np.int32) for rank, run in self._from}
        )
        self._to = _runs(np.repeat(np.array(list(asked), np.int32), list(map(len, asked.values()))))
        self._asked = np.concatenate([np.empty(0, np.int32), *asked.values()])

    def fetch(self, own: np.ndarray) -> np.ndarray:
        """The values of the wanted items, from each rank's values of its own, along the first axis."""
        arrivals = self._arrivals(own)
        return arrivals if self._places is None else arrivals.take(self._places, axis=0)

    def give_back(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """For each own item the sum, in rank order, of the values of all that want it; or the minimum or maximum."""
        if self._places is not None:
            values = _combined(self._places, values, self._arriving, operation)
        if self._asked is None:
            return values
        returned = self._swap(np.ascontiguousarray(values, float), self._from, self._to, len(self._asked))
        return _combined(self._asked, returned, self._own, operation)

    def _arrivals(self, own: np.ndarray) -> np.ndarray:
        if self._asked is None:
            return own
        return self._swap(own.take(self._asked, axis=0), self._to, self._from, self._arriving)

    def _swap(self, values: np.ndarray, to: _Runs, origins: _Runs, count: int) -> np.ndarray:
        result = np.empty((count, *values.shape[1:]), values.dtype)
        outgoing: dict[int, Any] = {rank: values[run] for rank, run in to}
        incoming = {rank: result[run] for rank, run in origins}
        if self._comm.rank in incoming:
            incoming.pop(self._comm.rank)[:] = outgoing.pop(self._comm.rank)
        self._comm.wire.swap(outgoing.items(), incoming.items())
        return result
