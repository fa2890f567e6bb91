"""What each rank computes and sends in each step. As a script, it is the worker of `trace` and `replay`.

A rank's own time is its CPU time outside the waits for messages, so the ranks may outnumber the cores.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from common import SETTINGS, launch, serve
from tape import Tape, Taped

import ellpack
from ellpack.launcher import mpi_module
from ellpack.wire import Wire
from sparsemd.dynamics.simulation import Simulation
from sparsemd.settings import Settings

FIRST_STEP = 3  # from which on a run is traced; the first ones load code and find their partners


@dataclass(frozen=True)
class Case:
    atoms: Atoms
    steps: int  # that are traced
    settings: dict[str, Any]


@dataclass
class Trace:
    """Of some steps. A stretch lasts from one collective call of all ranks to the next."""

    atoms: int
    rows: list[dict[str, float]]
    seconds: np.ndarray  # (ranks, stretches), over the number of steps
    bytes_to: np.ndarray  # (ranks, ranks), in a mean step
    swaps: float  # with neighbours, in a mean step
    transforms: float  # all-to-all calls of the mesh, likewise

    @property
    def ranks(self) -> int:
        return len(self.seconds)

    def mean(self, column: str) -> float:
        return float(np.mean([row[column] for row in self.rows]))

    def most(self, column: str) -> float:
        return max(row[column] for row in self.rows)


class _Meter:
    """Stands between the program and its wires."""

    def __init__(self, comm: ellpack.Communicator, tape: Tape | None) -> None:
        self._comm, self._tape, self._waiting = comm, tape, False
        self.reset()
        self._wrap("wait", self._wait)
        self._wrap("deliver", self._deliver)
        for name in ("collective", "start", "swap"):
            self._wrap(name, getattr(self, f"_{name}"))

    def reset(self) -> None:
        self.stretches, self.bytes_to, self.swaps, self.transforms = [0.0], np.zeros(self._comm.size), 0, 0
        self._since = time.thread_time()

    def _wrap(self, name: str, wrapper: Callable[..., Any]) -> None:
        method = getattr(Wire, name)
        setattr(Wire, name, lambda *given: method(*given) if self._waiting else wrapper(method, *given))

    @contextlib.contextmanager
    def untimed(self) -> Iterator[None]:
        self.stretches[-1] += time.thread_time() - self._since
        self._waiting = True
        yield
        self._waiting, self._since = False, time.thread_time()

    def _wait(self, method: Callable[..., None], wire: Wire, requests: list[Any]) -> None:
        with self.untimed():
            method(wire, requests)
            if self._tape:
                self._tape.arrived(requests)

    def _deliver(self, method: Callable[..., Any], wire: Wire, outgoing: Mapping[int, bytes]) -> Any:
        with self.untimed():
            arrived = self._tape.value(lambda: method(wire, outgoing)) if self._tape else method(wire, outgoing)
        self.stretches.append(0.0)
        self.bytes_to[list(outgoing)] += list(map(len, outgoing.values()))
        return arrived

    def _collective(self, method: Callable[..., None], wire: Wire, *arguments: Any) -> None:
        method(wire, *arguments)
        if wire is self._comm.wire:
            self.stretches.append(0.0)
        else:
            self.transforms += 1

    def _start(self, method: Callable[..., Any], wire: Wire, ranks: Sequence[int], buffer: Any, ends: list[int]) -> Any:
        with self.untimed():
            self.swaps += 1
            self.bytes_to[list(ranks)] += np.diff([0, *ends])
        return method(wire, ranks, buffer, ends)

    def _swap(self, method: Callable[..., None], wire: Wire, outgoing: Any, incoming: Any) -> None:
        self.swaps += 1
        for rank, array in outgoing:
            self.bytes_to[rank] += array.nbytes
        method(wire, outgoing, incoming)


def _metered(case: Case, tape: Tape | None, mpi_comm: Any) -> tuple[list[dict[str, float]], tuple[Any, ...]]:
    """The rows, and this rank's part of a trace."""
    comm, last, parts = (
        ellpack.Communicator(Taped(tape, mpi_comm) if tape else mpi_comm),
        FIRST_STEP + case.steps - 1,
        [],
    )
    meter = _Meter(comm, tape)

    def poll(row: dict[str, float]) -> bool:
        """The guard holds steps back, but this sees each at its time."""
        if row["step"] == FIRST_STEP - 1:
            meter.reset()
        elif row["step"] == last:
            with meter.untimed():
                parts.extend(np.divide(one, case.steps) for one in (meter.stretches, meter.bytes_to))
                parts.extend(one / case.steps for one in (meter.swaps, meter.transforms))
        return False

    settings = Settings(**SETTINGS | case.settings, solver="sparse", steps=last)
    return [step.row for step in Simulation(case.atoms, settings, comm).steps(poll)][FIRST_STEP:], tuple(parts)


def _work(case: Case, tapes: dict[int, Path], playing: bool) -> Any:
    ellpack.set_threads(1)
    if playing:
        (path,) = tapes.values()
        with path.open("rb") as file, contextlib.closing(Tape(file, True)) as tape:
            rows, (seconds, *_) = _metered(case, tape, None)
        return rows, seconds
    world = mpi_module().COMM_WORLD
    with contextlib.ExitStack() as stack:
        path = tapes.get(world.Get_rank())
        rows, parts = _metered(case, path and Tape(stack.enter_context(path.open("wb")), False), world)
    seconds, bytes_to, swaps, transforms = map(np.array, zip(*world.allgather(parts), strict=True))
    return vars(Trace(len(case.atoms), rows, seconds, bytes_to, swaps.max(), transforms.max()))


def trace(case: Case, ranks: int, tapes: dict[int, Path] | None = None) -> Trace:
    """Some ranks write `tapes`."""
    return Trace(**launch(__file__, (case, tapes or {}, False), ranks))


def replay(case: Case, traced: Trace, rank: int, tape: Path) -> np.ndarray:
    """The seconds of this rank's stretches, when it has a core to itself."""
    rows, seconds = launch(__file__, (case, {rank: tape}, True))
    if [row["total_energy"] for row in rows] != [row["total_energy"] for row in traced.rows]:
        raise SystemExit(f"The replay of rank {rank} has left its tape.")
    return seconds


if __name__ == "__main__":
    serve(_work)
