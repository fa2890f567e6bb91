"""Ranks and the messages between them. This is the only module that imports mpi4py."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .arena import take

T = TypeVar("T")

# Where launchers say how many copies they started. Slurm's is per step, so a plain batch script does not set it.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_SPIN_SECONDS = 3e-4
_LARGEST_MESSAGE = 1 << 30  # bytes; MPI counts are 32-bit


class LauncherError(RuntimeError):
    """The launcher started several copies that cannot talk to each other."""


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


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
            from mpi4py import MPI

            self._mpi = MPI
            self._comm = mpi_comm.Dup()
            node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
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


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launcher_rank() -> int:
    """This copy's number according to the launcher, known even when MPI does not work."""
    return _first_number(_LAUNCHER_RANKS) or 0


@functools.cache
def world() -> Communicator:
    """All ranks that the launcher started. Without a launcher, one rank, and MPI is never loaded."""
    return new_world()


def new_world() -> Communicator:
    """The ranks of `world` in a communicator of their own, whose messages never meet another's."""
    size = _first_number(_LAUNCHER_SIZES)
    unsized_launcher = size is None and ("PMIX_RANK" in os.environ or "PALS_RANKID" in os.environ)
    if (size or 1) == 1 and not unsized_launcher and "mpi4py.MPI" not in sys.modules:
        return Communicator()
    cure = (
        "Use the mpirun of the MPI library that mpi4py loads: install the 'mpich' extra and use the mpirun it puts "
        "beside python, or remove the mpich package to use the system's MPI."
    )
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)  # a mismatch can abort inside MPI_Init, so look first
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise LauncherError(f"Started by an MPI launcher, but no MPI library could be loaded. {cure}") from error
    build = MPI.Get_library_version()
    library = " ".join(build.splitlines()[0].split())
    if not MPI.Is_initialized():
        if "PMIX_NAMESPACE" in os.environ and build.startswith("MPICH") and "pmix" not in build.lower():
            raise LauncherError(
                f"The launcher uses PMIx, as Open MPI's mpirun does, and the MPI library ({library}) cannot: "
                f"launcher and library do not match. {cure}"
            )
        MPI.Init_thread()
    found = MPI.COMM_WORLD.Get_size()
    if found == 1 and ((size or 1) > 1 or launcher_rank() > 0):
        raise LauncherError(
            f"The launcher started {size or 'several'} copies, but the MPI library ({library}) sees only one: "
            f"launcher and library do not match. {cure}"
        )
    return Communicator(MPI.COMM_WORLD)
