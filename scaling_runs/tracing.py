"""What each rank computes and sends in each step. As a script, it is the worker of `trace` and `replay`.

A rank's own time is its CPU time outside the waits for messages, so the ranks may outnumber the cores.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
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


@dataclass(frozen=True)
class Case:
    atoms: Atoms
    steps: range  # that are traced; the first ones of a run load code and find their partners
    settings: dict[str, Any]


@dataclass
class Trace:
    atoms: int
    rows: list[dict[str, float]]
    seconds: np.ndarray  # (ranks, steps)
    bytes_to: np.ndarray  # (ranks, ranks), in a mean step
    swaps: float  # with neighbours, in a mean step
    transforms: float  # of the mesh, forward or back, likewise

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
        self._comm, self._tape, self._waiting, self._waited, self._since = comm, tape, False, 0.0, 0.0
        self.reset()
        for name in ("wait", "deliver", "collective", "start", "swap"):
            setattr(Wire, name, self._wrapped(getattr(Wire, name), getattr(self, f"_{name}")))

    def reset(self) -> None:
        self.swaps, self.turns, self._sent = 0, Counter[Wire](), list[tuple[Any, Any]]()

    def lap(self) -> float:
        """The own seconds since the last call."""
        before, self._since = self._since, time.thread_time() - self._waited
        return self._since - before

    def bytes_to(self) -> np.ndarray:
        totals = np.zeros(self._comm.size)
        for ranks, ends in self._sent:
            totals[list(ranks)] += np.diff([0, *ends])
        return totals

    def _wrapped(self, method: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: method(*given) if self._waiting else wrapper(method, *given)

    def _untimed(self, wait: Callable[[], Any]) -> Any:
        start, self._waiting = time.thread_time(), True
        result = wait()
        self._waited, self._waiting = self._waited + time.thread_time() - start, False
        return result

    def _wait(self, method: Callable[..., None], wire: Wire, requests: list[Any]) -> None:
        self._untimed(lambda: (method(wire, requests), self._tape and self._tape.arrived(requests)))

    def _deliver(self, method: Callable[..., Any], wire: Wire, outgoing: Mapping[int, bytes]) -> Any:
        self._sent.append((list(outgoing), list(accumulate(map(len, outgoing.values())))))
        deliver = functools.partial(method, wire, outgoing)
        return self._untimed(functools.partial(self._tape.value, deliver) if self._tape else deliver)

    def _collective(self, method: Callable[..., None], wire: Wire, *arguments: Any) -> None:
        self.turns[wire] += wire is not self._comm.wire
        method(wire, *arguments)

    def _start(self, method: Callable[..., Any], wire: Wire, ranks: Sequence[int], buffer: Any, ends: list[int]) -> Any:
        self.swaps += 1
        self._sent.append((ranks, ends))
        return method(wire, ranks, buffer, ends)

    def _swap(self, method: Callable[..., None], wire: Wire, outgoing: Any, incoming: Any) -> None:
        self.swaps += 1
        self._sent.append(([rank for rank, _ in outgoing], list(accumulate(one.nbytes for _, one in outgoing))))
        method(wire, outgoing, incoming)


def _metered(case: Case, tape: Tape | None, mpi_comm: Any) -> tuple[list[dict[str, float]], list[Any]]:
    """The rows, and this rank's part of a trace."""
    comm, steps = ellpack.Communicator(Taped(tape, mpi_comm) if tape else mpi_comm), case.steps
    meter, seconds = _Meter(comm, tape), np.zeros(steps.stop)
    parts: list[Any] = [seconds[steps.start :]]

    def poll(row: dict[str, float]) -> bool:
        """The guard holds steps back, but this sees each at its time."""
        seconds[int(row["step"])] += meter.lap()
        if row["step"] < steps.start:
            meter.reset()
        elif row["step"] == steps[-1]:
            parts[1:] = (one / len(steps) for one in (meter.bytes_to(), meter.swaps, max([0, *meter.turns.values()])))
        return False

    settings = Settings(**SETTINGS | case.settings, solver="sparse", steps=steps[-1])
    return [step.row for step in Simulation(case.atoms, settings, comm).steps(poll)][steps.start :], parts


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
    """The seconds of this rank's steps, when it has a core to itself."""
    rows, seconds = launch(__file__, (case, {rank: tape}, True))
    if [row["total_energy"] for row in rows] != [row["total_energy"] for row in traced.rows]:
        raise SystemExit(f"The replay of rank {rank} has left its tape.")
    return seconds


if __name__ == "__main__":
    serve(_work)
