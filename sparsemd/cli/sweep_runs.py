"""The calculations of a sweep. Whatever the folder already holds is not done again."""

from __future__ import annotations

import collections
import contextlib
import functools
import heapq
import itertools
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ellpack import Communicator

from ..analysis.peak_memory import PeakMemory
from ..analysis.sweep import TRUNCATIONS, errors_against
from ..errors import CalculationError, InputError
from ..io.outputs import Outputs
from ..io.production import CHANGEABLE, Production
from ..io.run_reader import RunReader
from ..io.sweep_folder import SweepFolder, run_key
from ..ranks import on_root, root_and_all
from ..settings import MAKE_THE_START, Settings
from ..stopping import Stopped, StopRequest, interruptible
from .terminal import Progress

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_SAVE_SHARE = 0.01  # of the time, at most, for saving the record between runs


@dataclass(frozen=True)
class Run:
    label: str  # of the value
    replica: int  # from 1
    title: str
    settings: Settings

    @property
    def key(self) -> str:
        return run_key(self.label, self.replica)


def rounds(left: Sequence[int], teams: int) -> Iterator[list[list[int]]]:
    """For each round, which runs each of up to `teams` teams takes, given the steps that are `left` of each.

    First every team takes about as many steps. The runs that would leave teams idle then get all ranks between them.
    """
    even = len(left) - len(left) % teams
    shares: list[list[int]] = [[] for _ in range(teams)]
    loads = [(0, team) for team in range(teams)]  # a heap
    for run in range(even):
        steps, team = loads[0]
        shares[team].append(run)
        heapq.heapreplace(loads, (steps + left[run], team))
    yield from filter(any, (shares, [[run] for run in range(even, len(left))]))


class SweepRuns:
    """Teams of ranks work side by side, each on one run at a time.

    Afterwards `stopped` says why they ended early, or is empty.
    """

    def __init__(
        self,
        name: str,
        variants: dict[str, Settings],
        replicas: int | None,
        atoms: Atoms | None,
        folder: SweepFolder,
        comm: Communicator,
    ) -> None:
        self.runs: list[Run] = []
        for (label, settings), replica in itertools.product(variants.items(), range(1, (replicas or 1) + 1)):
            seed = folder.trials[run_key(label, replica)].get("seed", folder.seed)
            title = ", ".join(filter(None, (name and f"{name} = {label}", f"replica {replica}" * bool(replicas))))
            own = settings if name == "seed" else settings.model_copy(update={"seed": seed})
            self.runs.append(Run(label, replica, title, own))
        self.folder, self.stopped = folder, ""
        self._name, self._atoms, self._comm = name, atoms, comm
        self._save_due = 0.0

    def carry_out(self, teams: int) -> None:
        """Do every run, and compare the forces of thresholds. A run that fails does not end the sweep."""
        runs = list(self.runs)
        if self._name in TRUNCATIONS:  # the cheapest first: what a run leaves behind then hides no later peak
            runs.sort(key=lambda run: -(getattr(run.settings, self._name) or 0))
        with StopRequest() as self._request:
            left = self._left()
            waiting = [run for run in runs if left[run.key]]
            waiting.sort(key=lambda run: bool(self.folder.trials[run.key].get("failure")))
            for shares in rounds([left[run.key] for run in waiting], teams):
                if not self.stopped:
                    self._side_by_side([[waiting[place] for place in share] for share in shares])
            if self._name in TRUNCATIONS:
                left = self._left()
                try:
                    with interruptible(self._comm):
                        self._compare([run for run in runs[::-1] if run.replica == 1 and not left[run.key]])
                except Stopped as stop:
                    self.stopped = stop.reason
                on_root(self._comm, self._save)

    def _left(self) -> dict[str, int]:
        """The steps that each run lacks, with step 0."""
        reached = self.folder.reached
        return on_root(self._comm, lambda: {run.key: run.settings.steps - reached(run.key) for run in self.runs})

    def _must_stop(self, run: Run, comm: Communicator) -> bool:
        self.stopped = self.stopped or max(comm.allgather(self._request.reason(run.settings.time_limit)))
        return bool(self.stopped)

    def _record(self, key: str, **found: Any) -> None:
        self.folder.trials[key] |= found
        on_root(self._comm, self._save_if_due)

    def _save(self) -> None:
        started = time.monotonic()
        with Outputs() as outputs:
            self.folder.save(outputs)
        self._save_due = started + (time.monotonic() - started) / _SAVE_SHARE

    def _save_if_due(self) -> None:
        """The record grows with the runs. What a kill loses of it is measured again, but for the peaks of memory."""
        if time.monotonic() > self._save_due:
            self._save()

    def _side_by_side(self, shares: list[list[Run]]) -> None:
        """The teams do not wait for each other until the end. Only then does rank 0 hear how the others fared."""
        number, team = self._comm.team(len(shares))
        if len(shares) > 1:
            _LOG.info(f"{sum(map(len, shares))} runs, {len(shares)} side by side. The progress is that of the first.")
        try:
            for run in shares[number]:
                if self._must_stop(run, team):
                    break
                self._run(run, team)
        except Stopped as stop:
            self.stopped = stop.reason
        own = {run.key: self.folder.trials[run.key] for run in shares[number] if team.rank == 0}
        trials, reasons = zip(*self._comm.allgather((own, self.stopped)), strict=True)
        self.stopped = max(reasons)
        for found in trials:
            self.folder.trials |= found
        on_root(self._comm, self._save)

    def _open(self, run: Run, team: Communicator) -> Production:
        path, reached = self.folder.run_file(run.key), on_root(team, lambda: self.folder.reached(run.key))
        _LOG.info(f"{run.title}: step {max(reached, 0)} to {run.settings.steps}")
        if reached >= 0:
            return Production.resume(path, team, {name: getattr(run.settings, name) for name in CHANGEABLE})
        atoms = None if self._name in MAKE_THE_START else self._atoms  # without them, a team reads the structure
        return Production.start(path, run.settings, team, atoms, True)  # in place of one that has no step

    def _run(self, run: Run, team: Communicator) -> None:
        failure, entry = "", self.folder.trials[run.key]
        try:
            with PeakMemory() as memory, self._open(run, team) as job, contextlib.closing(Progress()) as progress:
                collections.deque(job.steps(progress), maxlen=0)
            self.stopped = job.stopped
        except (CalculationError, InputError) as error:
            failure = str(error)
            _LOG.warning(f"{run.title} failed: {failure}")
        entry.update(failure=failure, peak_memory_bytes=max(team.max(memory.bytes), entry.get("peak_memory_bytes", 0)))
        if team is self._comm:
            on_root(team, self._save_if_due)

    def _compare(self, finished: list[Run]) -> None:
        """Errors against the first of `finished`, at the first and last geometry of its run.

        Runs part ways within a picosecond, so the forces in their frames cannot be compared.
        """
        trials = self.folder.trials
        against = [finished[0].key, finished[0].settings.steps] if finished else None
        for run in self.runs:
            if run.replica == 1 and trials[run.key].get("against") != against:
                self._record(run.key, errors={}, against=None)
        missing = [run for run in finished if not trials[run.key].get("errors")]
        if not missing or self._must_stop(finished[0], self._comm):
            return
        kept, count = root_and_all(self._comm, lambda: self._geometries(finished[0]), len)
        geometries = kept or [None] * count
        reference = self._solve(finished[0], geometries)
        for run in missing:
            if reference and (run is finished[0] or not self._must_stop(run, self._comm)):
                found = reference if run is finished[0] else self._solve(run, geometries)
                errors = on_root(self._comm, functools.partial(errors_against, reference, found)) if found else {}
                self._record(run.key, errors=errors, against=against)

    def _geometries(self, run: Run) -> list[Atoms | None]:
        assert self._atoms is not None
        geometries: list[Atoms | None] = [self._atoms]
        with RunReader(self.folder.run_file(run.key)) as reader:
            if reader.frame_count > 1:
                frame, last = reader.frame(-1), self._atoms.copy()
                last.positions = frame.positions
                if frame.cell is not None:
                    last.cell = frame.cell
                geometries.append(last)
        return geometries

    def _solve(self, run: Run, geometries: list[Atoms | None]) -> list[tuple[float, np.ndarray]]:
        """The energy and the forces at each geometry; nothing if one of them fails."""
        from ..dynamics.single_point import single_point

        _LOG.info(f"{run.title}: self-consistent forces")
        try:
            results = [single_point(atoms, run.settings, self._comm) for atoms in geometries]
        except CalculationError as error:
            _LOG.warning(f"The errors at {run.title} are not known: {error}")
            return []
        if self._comm.broadcast(results[0].forces is None):  # a set without repulsion; only rank 0 has forces at all
            return []
        return [(result.energy, cast(np.ndarray, result.forces)) for result in results]
