"""Ranks and the messages between them."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .arena import take
from .launcher import allowed_cores, mpi_module, started_ranks

T = TypeVar("T")

_SPIN_SECONDS = 3e-4
_LARGEST_MESSAGE = 1 << 30  # bytes; MPI counts are 32-bit


class Communicator:
    """A group of ranks. Without an mpi4py communicator it is a single rank and needs no MPI.

    Every method is collective. `bytes_sent` and `messages_sent` count this rank's point-to-point traffic,
    `collectives` and `collective_bytes` its reductions and all-to-all calls, `products` the matrix products, and
    `tile_products` this rank's work in them.
    """

    def __init__(self, mpi_comm: Any = None) -> None:
        self.rank: int = 0 if mpi_comm is None else mpi_comm.Get_rank()
        self.size: int = 1 if mpi_comm is None else mpi_comm.Get_size()
        self.cores_on_node = [allowed_cores()]  # one set for each rank on this rank's node
        self.bytes_sent = self.messages_sent = self.collectives = self.collective_bytes = self.products = 0
        self.tile_products = 0
        self._comm: Any = None
        if self.size > 1:
            self._mpi = mpi_module()
            self._comm = mpi_comm.Dup()
            node = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
            self.cores_on_node = node.allgather(allowed_cores())
            node.Free()
            cores = len(set().union(*self.cores_on_node))
            self._crowded = max(len(self.cores_on_node), os.getloadavg()[0] - 0.5) > cores

    def _wait(self, requests: list[Any]) -> None:
        """MPI's own wait spins for ever, which starves the rank that is waited for wherever the two share a core."""
        start = time.perf_counter()
        while not self._mpi.Request.Testall(requests):
            if time.perf_counter() - start < _SPIN_SECONDS:
                continue
            if self._crowded:
                time.sleep(1e-5)
            else:  # a core that has slept is slow to get going again
                os.sched_yield()

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        array = np.array(value, order="C")
        self._wait([self._comm.Iallreduce(self._mpi.IN_PLACE, array.reshape(-1), getattr(self._mpi, operation))])
        self.collectives += 1
        self.collective_bytes += array.nbytes
        return array if isinstance(value, np.ndarray) else array.item()

    def sum(self, value: T) -> T:
        """Sum of a number or an array over the ranks. On one rank this is `value` itself, not a copy."""
        return self._reduce(value, "SUM")

    def max(self, value: T) -> T:
        """Element-wise maximum over the ranks."""
        return self._reduce(value, "MAX")

    def broadcast(self, value: T) -> T:
        """Rank 0's `value`, which may be any object that pickles."""
        return value if self.size == 1 else self._comm.bcast(value)

    def allgather(self, value: T) -> list[T]:
        """Every rank's `value`, in rank order."""
        return [value] if self.size == 1 else self._comm.allgather(value)

    def barrier(self) -> None:
        if self.size > 1:
            self._comm.Barrier()

    def abort(self, status: int) -> None:
        """End every rank at once. For a failure that the other ranks cannot know of."""
        if self.size > 1:
            self._comm.Abort(status)
        raise SystemExit(status)

    def start_exchange(self, outgoing: Mapping[int, np.ndarray]) -> Callable[[], dict[int, np.ndarray]]:
        """Start sending one byte buffer to each of some ranks.

        Returns a function that waits and gives the buffers sent to this rank, by sender in rank order.
        """
        if self.size == 1:
            return lambda: dict(outgoing)
        sizes = np.zeros(self.size, np.int64)
        for rank, buffer in outgoing.items():
            sizes[rank] = buffer.nbytes
        incoming_sizes = np.empty_like(sizes)
        self._wait([self._comm.Ialltoall(sizes, incoming_sizes)])
        self.collectives += 1
        incoming, requests = {}, []
        for rank in np.flatnonzero(incoming_sizes).tolist():
            if rank == self.rank:
                incoming[rank] = outgoing[rank]
                continue
            incoming[rank] = take(int(incoming_sizes[rank]))
            requests += [self._comm.Irecv(piece, rank) for piece in _pieces(incoming[rank])]
        for rank, buffer in outgoing.items():
            if rank != self.rank and buffer.nbytes:
                requests += [self._comm.Isend(piece, rank) for piece in _pieces(buffer)]
                self.bytes_sent += buffer.nbytes
                self.messages_sent += 1

        def finish() -> dict[int, np.ndarray]:
            self._wait(requests)
            return incoming

        return finish


def _pieces(buffer: np.ndarray) -> list[np.ndarray]:
    return [buffer[start : start + _LARGEST_MESSAGE] for start in range(0, buffer.size, _LARGEST_MESSAGE)]


@functools.cache
def world() -> Communicator:
    """All ranks that the launcher started. Without a launcher, one rank, and MPI is never loaded."""
    return new_world()


def new_world() -> Communicator:
    """The ranks of `world` in a communicator of their own, whose messages never meet another's."""
    return Communicator(started_ranks())
