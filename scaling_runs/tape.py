"""Stand-ins for an MPI communicator: one writes all that a rank receives to a tape, and one plays that back.

With its tape, a rank of a large run can repeat its part alone, on an idle core. Ranks that share a core find its caches
cold after every wait, and so take far more CPU time than they would on cores of their own.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from ellpack.launcher import allowed_cores, mpi_module

# The calls that receive, and which of their arguments is the buffer.
_RECEIVING = dict.fromkeys(("Irecv", "Recv_init", "Ibcast"), 0)
_RECEIVING |= dict.fromkeys(("Iallreduce", "Iallgather", "Iallgatherv", "Ialltoallv"), 1)


class Tape:
    def __init__(self, file: IO[bytes], playing: bool) -> None:
        self._file, self.playing = file, playing
        self._buffers: dict[int, tuple[Any, Any, bool]] = {}  # by the request's id: it, its buffer, whether it stands

    def value(self, make: Callable[[], Any]) -> Any:
        """What `make` gives, or gave."""
        if self.playing:
            return pickle.load(self._file)
        pickle.dump(value := make(), self._file, 5)
        return value

    def expect(self, request: Any, buffer: Any, standing: bool) -> None:
        self._buffers[id(request)] = request, buffer, standing

    def close(self) -> None:
        for request, _, standing in self._buffers.values():
            if standing and request:
                request.Free()

    def arrived(self, requests: list[Any]) -> None:
        """Record or fill the buffers of these requests."""
        for request in requests:
            if id(request) in self._buffers:
                _, buffer, standing = self._buffers[id(request)]
                flat = np.asarray(buffer).reshape(-1).view(np.uint8)
                length = self.value(lambda: flat[:8].view(np.int64)[0] if standing else len(flat))  # noqa: B023
                (self._file.readinto if self.playing else self._file.write)(flat[:length])  # type: ignore[attr-defined]
                if not standing:
                    del self._buffers[id(request)]


class Taped:
    """`comm` is None while the tape is played. Messages then go to and come from MPI's null rank."""

    def __init__(self, tape: Tape, comm: Any) -> None:
        self._tape, self._comm, self._mpi = tape, comm, mpi_module()
        rank, size = tape.value(lambda: (comm.Get_rank(), comm.Get_size()) if comm else (0, 0))
        self.Get_rank, self.Get_size = lambda: rank, lambda: size
        if tape.playing:
            send, nobody = self._mpi.COMM_SELF.Isend, self._mpi.PROC_NULL
            self.Isend = lambda buffer, _, tag: send(buffer, nobody, tag)

    def Dup(self) -> Taped:
        return Taped(self._tape, self._comm and self._comm.Dup())

    def Split(self, colour: int, key: int) -> Taped:
        return Taped(self._tape, self._comm and self._comm.Split(colour, key))

    def Split_type(self, kind: int) -> Any:
        alone = SimpleNamespace(allgather=lambda _: [allowed_cores()], Free=lambda: None)
        return alone if self._tape.playing else self._comm.Split_type(kind)

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            if not self._tape.playing:
                request = getattr(self._comm, name)(*arguments)
            else:
                nothing = self._mpi.COMM_SELF.Recv_init if name == "Recv_init" else self._mpi.COMM_SELF.Irecv
                request = nothing(bytearray(), self._mpi.PROC_NULL)
            if name in _RECEIVING:
                buffer = arguments[_RECEIVING[name]]
                self._tape.expect(request, buffer[0] if isinstance(buffer, tuple) else buffer, name == "Recv_init")
            return request

        return call
