"""The calculations of a sweep. Whatever the folder already holds is not done again."""

from __future__ import annotations

import collections
import contextlib
import functools
import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from ellpack import Communicator

from ..analysis.peak_memory import PeakMemory
from ..analysis.sweep import TRUNCATIONS, errors_against
from ..errors import CalculationError, InputError
from ..io.production import CHANGEABLE, Production
from ..io.run_reader import RunReader
from ..io.sweep_folder import SweepFolder
from ..ranks import on_root, root_and_all
from ..settings import Settings
from ..stopping import Stopped, StopRequest, interruptible
from .terminal import Progress

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_MAKE_THE_START = ("structure", "cell", "repeat")


class SweepRuns:
    """All ranks work on one value at a time. Afterwards `stopped` says why they ended early, or is empty."""

    def __init__(
        self, name: str, variants: dict[str, Settings], atoms: Atoms | None, folder: SweepFolder, comm: Communicator
    ) -> None:
        seed = {} if name == "seed" else {"seed": folder.seed}
        self.variants = {label: settings.model_copy(update=seed) for label, settings in variants.items()}
        self.folder, self.stopped = folder, ""
        self._name, self._atoms, self._comm = name, atoms, comm

    def carry_out(self) -> None:
        """Run every value, and compare the forces of thresholds. A value that fails does not end the sweep."""
        labels = list(self.variants)
        if self._name in TRUNCATIONS:  # the cheapest first: what a run leaves behind then hides no later peak
            labels.sort(key=lambda label: -(getattr(self.variants[label], self._name) or 0))
        with StopRequest() as self._request:
            try:
                for label in sorted(labels, key=lambda label: bool(self.folder.trials[label].get("failure"))):
                    if not self._finished(label) and not self._must_stop(label):
                        self._run(label)
                if self._name in TRUNCATIONS:
                    with interruptible(self._comm):
                        self._compare(list(filter(self._finished, labels[::-1])))
            except Stopped as stop:
                self.stopped = stop.reason

    def _finished(self, label: str) -> bool:
        return self._reached(label) == self.variants[label].steps

    def _reached(self, label: str) -> int:
        return on_root(self._comm, lambda: self.folder.reached(label))

    def _must_stop(self, label: str) -> bool:
        reasons = self._comm.allgather(self._request.reason(self.variants[label].time_limit))
        self.stopped = self.stopped or max(reasons)
        return bool(self.stopped)

    def _record(self, label: str, **found: Any) -> None:
        self.folder.trials[label] |= found
        on_root(self._comm, self.folder.save)

    def _open(self, label: str) -> Production:
        settings, path, reached = self.variants[label], self.folder.run_file(label), self._reached(label)
        _LOG.info(f"{self._name} = {label}: step {max(reached, 0)} to {settings.steps}")
        if on_root(self._comm, path.exists):
            return Production.resume(path, self._comm, {name: getattr(settings, name) for name in CHANGEABLE})
        atoms = None if self._name in _MAKE_THE_START else self._atoms
        return Production.start(path, settings, self._comm, atoms)

    def _run(self, label: str) -> None:
        failure = ""
        try:
            with PeakMemory() as memory, self._open(label) as run, contextlib.closing(Progress()) as progress:
                collections.deque(run.steps(progress), maxlen=0)
            self.stopped = run.stopped
        except InputError as error:
            raise InputError(f"With {self._name} = {label}: {error}") from error
        except CalculationError as error:
            failure = str(error)
            _LOG.warning(f"{self._name} = {label} failed: {failure}")
        peak = max(self._comm.max(memory.bytes), self.folder.trials[label].get("peak_memory_bytes", 0))
        self._record(label, failure=failure, peak_memory_bytes=peak)

    def _compare(self, finished: list[str]) -> None:
        """Errors against the first of `finished`, at the first and last geometry of its run.

        Runs part ways within a picosecond, so the forces in their frames cannot be compared.
        """
        trials = self.folder.trials
        against = [finished[0], self.variants[finished[0]].steps] if finished else None
        for label in self.variants:
            if trials[label].get("against") != against:
                self._record(label, errors={}, against=None)
        missing = [label for label in finished if not trials[label].get("errors")]
        if not missing or self._must_stop(finished[0]):
            return
        kept, count = root_and_all(self._comm, lambda: self._geometries(finished[0]), len)
        geometries = kept or [None] * count
        reference = self._solve(finished[0], geometries)
        for label in missing:
            if reference and (label == finished[0] or not self._must_stop(label)):
                found = reference if label == finished[0] else self._solve(label, geometries)
                errors = on_root(self._comm, functools.partial(errors_against, reference, found)) if found else {}
                self._record(label, errors=errors, against=against)

    def _geometries(self, label: str) -> list[Atoms | None]:
        assert self._atoms is not None
        geometries: list[Atoms | None] = [self._atoms]
        with RunReader(self.folder.run_file(label)) as reader:
            if reader.frame_count > 1:
                frame, last = reader.frame(-1), self._atoms.copy()
                last.positions = frame.positions
                if frame.cell is not None:
                    last.cell = frame.cell
                geometries.append(last)
        return geometries

    def _solve(self, label: str, geometries: list[Atoms | None]) -> list[tuple[float, np.ndarray]]:
        """The energy and the forces at each geometry; nothing if one of them fails."""
        from ..dynamics.single_point import single_point

        _LOG.info(f"{self._name} = {label}: self-consistent forces")
        try:
            results = [single_point(atoms, self.variants[label], self._comm) for atoms in geometries]
        except CalculationError as error:
            _LOG.warning(f"The errors at {self._name} = {label} are not known: {error}")
            return []
        return [(result.energy, result.forces) for result in results]
