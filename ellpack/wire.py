"""Bytes between pairs of ranks, of any length. No rank spins for long on a core that another needs."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import carray

from .jit import compiled
from .launcher import mpi_module
from .simd import as_pointer

LARGEST_MESSAGE = 1 << 30  # bytes; MPI counts are 32-bit
_SPIN_SECONDS = 3e-4
_FIRST_ROOM = 1 << 12  # bytes of a standing receive
_MOST_PLANS = 64
_KNOWN, _STANDING, _REST, _UNANNOUNCED = range(4)  # tags; the last alternates with the one after it

Partners = tuple[int, ...]  # other ranks, ascending. Each of them has this rank among its own
Parts = Iterable[tuple[int, np.ndarray]]  # ranks, each with a contiguous array


@dataclass
class Traffic:
    """What a rank has sent to single ranks, and its collective calls with the larger of each one's two buffers."""

    bytes_sent: int = 0
    messages_sent: int = 0
    collectives: int = 0
    collective_bytes: int = 0


def pieces(array: Any) -> list[Any]:
    """The bytes of a contiguous array, in lengths that MPI can count."""
    if not array.nbytes:
        return []
    flat = memoryview(array).cast("B")
    return [flat[start : start + LARGEST_MESSAGE] for start in range(0, len(flat), LARGEST_MESSAGE)]


@compiled
def _overflowed(addresses: np.ndarray, rooms: np.ndarray) -> bool:
    found = False
    for seat in range(len(addresses)):
        found |= carray(as_pointer(addresses[seat]), 1, np.int64)[0] > rooms[seat]
    return found


def _room_for(length: int) -> int:
    return min(length + length // 4, LARGEST_MESSAGE)


class _Inbox:
    """A receive from one rank that stands ready. That rank knows its `room`."""

    def __init__(self, comm: Any, rank: int, length: int) -> None:
        self.room = _room_for(length)
        self.buffer = np.empty(max(length, self.room), np.uint8)
        self.request = comm.Recv_init(self.buffer[: self.room], rank, _STANDING)


class Wire:
    """`crowding` is the number of busy processes for each core."""

    def __init__(self, comm: Any, traffic: Traffic, crowding: float) -> None:
        self.comm, self.traffic, self.crowding, self._mpi = comm, traffic, crowding, mpi_module()
        self._inboxes: dict[int, _Inbox] = {}
        self._rooms: dict[int, int] = {}  # of the other ranks' inboxes for this one
        self._plans: dict[Partners, tuple[list[Any], np.ndarray, np.ndarray]] = {}
        self._deliveries = 0

    def until(self, done: Callable[[], bool]) -> None:
        """MPI's own wait spins for ever, which starves the rank that is waited for wherever the two share a core."""
        start, spin = time.perf_counter(), _SPIN_SECONDS / max(1.0, self.crowding) ** 2
        while not done():
            if (waited := time.perf_counter() - start) < spin:
                continue
            if self.crowding > 1:
                time.sleep(min(waited / 8, 1e-4 * self.crowding))
            else:  # a core that has slept is slow to get going again
                os.sched_yield()

    def wait(self, requests: list[Any]) -> None:
        test = self._mpi.Request.Testall
        if not test(requests):
            self.until(lambda: test(requests))

    def collective(self, request: Any, size: int) -> None:
        """Count a collective call of so many bytes, and wait for it."""
        self.traffic.collectives += 1
        self.traffic.collective_bytes += size
        self.wait([request])

    def _send(self, array: Any, rank: int, tag: int) -> list[Any]:
        requests = [self.comm.Isend(piece, rank, tag) for piece in pieces(array)]
        self.traffic.bytes_sent += array.nbytes
        self.traffic.messages_sent += len(requests)
        return requests

    def _receive(self, array: Any, rank: int, tag: int) -> list[Any]:
        return [self.comm.Irecv(piece, rank, tag) for piece in pieces(array)]

    def swap(self, outgoing: Parts, incoming: Parts) -> None:
        """Messages whose senders and lengths the receivers know."""
        requests = [request for rank, array in incoming for request in self._receive(array, rank, _KNOWN)]
        self.wait(requests + [request for rank, array in outgoing for request in self._send(array, rank, _KNOWN)])

    def start(self, partners: Partners, buffer: np.ndarray, ends: Sequence[int]) -> Callable[[], np.ndarray]:
        """Start sending each partner its part of `buffer`, which begins with its length in bytes as an int64.

        Returns a function that waits, and gives the addresses of the partners' messages, valid until the next call.
        What does not fit a standing receive follows in a second message, and both sides make more room.
        """
        receives, addresses, rooms = self._plans.get(partners) or self._plan(partners)
        self._mpi.Prequest.Startall(receives)
        flat, send, sends, start = buffer.data, self.comm.Isend, [], 0
        for rank, end in zip(partners, ends, strict=True):
            if end - start <= (room := self._rooms[rank]):
                sends.append(send(flat[start:end], rank, _STANDING))
            else:
                sends += [
                    send(flat[start : start + room], rank, _STANDING),
                    *(send(piece, rank, _REST) for piece in pieces(flat[start + room : end])),
                ]
                self._rooms[rank] = _room_for(end - start)
            start = end
        self.traffic.bytes_sent += start
        self.traffic.messages_sent += len(sends)

        def finish() -> np.ndarray:
            self.wait(receives)
            if not _overflowed(addresses, rooms):
                self.wait(sends)
                return addresses
            self.wait(sends + [request for rank in partners for request in self._receive_rest(rank)])
            return self._plan(partners)[1]

        return finish

    def _plan(self, partners: Partners) -> tuple[list[Any], np.ndarray, np.ndarray]:
        if len(self._plans) > _MOST_PLANS:
            self._plans.clear()
        for rank in set(partners) - self._inboxes.keys():
            self._inboxes[rank], self._rooms[rank] = _Inbox(self.comm, rank, _FIRST_ROOM), _room_for(_FIRST_ROOM)
        boxes = [self._inboxes[rank] for rank in partners]
        addresses, rooms = np.array([(box.buffer.ctypes.data, box.room) for box in boxes], np.int64).reshape(-1, 2).T
        self._plans[partners] = plan = [box.request for box in boxes], addresses.copy(), rooms.copy()
        return plan

    def _receive_rest(self, rank: int) -> list[Any]:
        old = self._inboxes[rank]
        if (length := int(old.buffer[:8].view(np.int64)[0])) <= old.room:
            return []
        old.request.Free()
        self._plans.clear()
        self._inboxes[rank] = new = _Inbox(self.comm, rank, length)
        new.buffer[: old.room] = old.buffer[: old.room]
        return self._receive(new.buffer[old.room : length], rank, _REST)

    def deliver(self, outgoing: Mapping[int, bytes]) -> dict[int, np.ndarray]:
        """Messages that their receivers do not expect, by the consensus of Hoefler, Siebert and Lumsdaine (2010).

        A rank joins a barrier once its lengths have been received, so all have been when the barrier ends.
        """
        self._deliveries += 1
        tag, status = _UNANNOUNCED + self._deliveries % 2, self._mpi.Status()
        lengths = {rank: np.array([len(data)]) for rank, data in outgoing.items()}
        announcements = [self.comm.Issend(length, rank, tag) for rank, length in lengths.items()]
        expected: dict[int, np.ndarray] = {}
        barrier: list[Any] = []

        def agreed() -> bool:
            while self.comm.Iprobe(self._mpi.ANY_SOURCE, tag, status):
                self.comm.Recv(length := np.empty(1, np.int64), status.source, tag)
                expected[status.source] = np.empty(length[0], np.uint8)
            if not barrier and self._mpi.Request.Testall(announcements):
                barrier.append(self.comm.Ibarrier())
            return bool(barrier and barrier[0].Test())

        self.until(agreed)
        self.traffic.collectives += 1
        self.traffic.bytes_sent += 8 * len(lengths)
        self.traffic.messages_sent += len(lengths)
        self.swap([(rank, np.frombuffer(data, np.uint8)) for rank, data in outgoing.items()], expected.items())
        return expected
