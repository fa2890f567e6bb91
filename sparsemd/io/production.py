"""A simulation tied to its run file: started or resumed, written step by step, and stopped on request."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from ellpack import Communicator

from ..dynamics.records import Event, Step
from ..errors import CalculationError, InputError
from ..model.sets import store
from ..protocol.contradictions import without_idle
from ..ranks import kept_on_root, on_root, root_and_all
from ..settings import BUILT_IN_MODELS, Settings
from ..stopping import Stopped, StoppedAlone, StopRequest, interruptible
from .description import tell_of_checkpoint
from .outputs import check_output
from .provenance import absolute_paths, moved_paths
from .run_reader import RunReader
from .run_writer import RunWriter
from .settings_file import make_settings
from .structures import load_atoms

if TYPE_CHECKING:
    from ase import Atoms

    from ..dynamics.simulation import Simulation

# What a resume may change. The model's checksum must stay, so `model` and `basis` only say where it lies now.
CHANGEABLE = ("steps", "time_limit", "threads", "memory_limit", "checkpoint_every", "model", "basis")
_LOG = logging.getLogger("sparsemd")


class Production:
    """Made by `start` or `resume`, and run by iterating over `steps()`. All three are collective; rank 0 writes.

    Afterwards `last_step` is the last step in the file, and `stopped` says why the run ended early, or is empty.
    A signal during the set-up raises `Stopped` instead, and leaves a file that can be resumed too.
    Use it in a `with` block if the iteration may be left early or never begun.
    """

    simulation: Simulation
    _writer: RunWriter  # on rank 0

    def __init__(self, path: str | os.PathLike[str], comm: Communicator) -> None:
        self.path = Path(path)
        self.first_step = 0  # the first that this job computes
        self.last_step = -1
        self.stopped = ""
        self._comm = comm
        self._request = StopRequest()
        self._failure: CalculationError | None = None  # of the writer
        self._open = contextlib.ExitStack()

    @classmethod
    def start(
        cls,
        path: str | os.PathLike[str],
        settings: Settings,
        comm: Communicator,
        atoms: Atoms | None = None,
        overwrite: bool = False,
    ) -> Self:
        """A new run of rank 0's `atoms`, or of the structure that the settings name. These must be complete."""
        run = cls(path, comm)
        with run._closing_on_failure():
            settings = on_root(comm, lambda: run._claim_new(settings, overwrite))
            first = kept_on_root(comm, lambda: _as_checkpoint(atoms, settings))
            try:
                run._set_up(settings, first)
            except Stopped as stop:
                on_root(comm, functools.partial(run._postpone, cast(dict[str, Any], first), settings, str(stop)))
                raise
            except StoppedAlone as stop:  # only rank 0 is here
                run._postpone(cast(dict[str, Any], first), settings, str(stop))
                raise
        return run

    @classmethod
    def resume(cls, path: str | os.PathLike[str], comm: Communicator, changes: Mapping[str, Any] | None = None) -> Self:
        """The run in `path` from its last checkpoint, with `changes` to the settings in CHANGEABLE."""
        run = cls(path, comm)
        with run._closing_on_failure():
            old, (settings, run.last_step) = root_and_all(
                comm, lambda: run._claim_old(changes or {}), lambda old: old[:2]
            )
            run.first_step = run.last_step + 1
            run._set_up(settings, None if old is None else old[2])
            if comm.rank == 0 and run.last_step < settings.steps:
                message = f"Resumed on {comm.size} rank{'s' * (comm.size > 1)}, to go to step {settings.steps}."
                run._writer.add_event(Event(max(run.last_step, 0), "resume", message))
        return run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def steps(self, progress: Callable[[dict[str, float], int], None] | None = None) -> Iterator[Step]:
        """Compute, write and yield each step. Rank 0 calls `progress(row, total)` as soon as a step is computed."""
        comm, settings = self._comm, self.simulation.settings

        def poll(row: dict[str, float]) -> bool:
            if progress is not None and comm.rank == 0:
                progress(row, settings.steps)
            return bool(self._failure or self._request.reason(settings.time_limit))

        with self._closing_on_failure(), self._request:
            try:
                for step in self.simulation.steps(poll):
                    self._append(step)
                    self.last_step = int(step.row["step"])
                    yield replace(step, checkpoint=None)
                    del step
                on_root(comm, self._raise_failure)
            except CalculationError as error:
                if comm.rank == 0:
                    self._writer.add_event(Event(self.last_step + 1, "failure", str(error)))
                raise
            if self.last_step < settings.steps:
                self.stopped = next(filter(None, comm.allgather(self._request.reason(settings.time_limit))))
                if comm.rank == 0:
                    self._writer.add_event(Event(self.last_step, "stop", f"Stopped by {self.stopped}."))
            on_root(comm, self._open.close)

    @contextlib.contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(CalculationError):  # the first failure is the one to tell
                self._open.close()
            raise

    def _set_up(self, settings: Settings, checkpoint: dict[str, Any] | None) -> None:
        from ..dynamics.simulation import Simulation

        with interruptible(self._comm):
            self.simulation = simulation = Simulation(None, settings, self._comm, checkpoint)
        if self._comm.rank == 0 and self.last_step < 0:
            atoms = simulation.numbers, simulation.masses
            self._writer.begin(simulation.settings, *atoms, simulation.checksum, simulation.fixed)
        elif self._comm.rank == 0:
            self._writer.set_settings(simulation.settings)

    def _postpone(self, checkpoint: dict[str, Any], settings: Settings, message: str) -> None:
        self._writer.add_event(Event(0, "stop", message))
        self._writer.postpone(settings, checkpoint)

    def _append(self, step: Step) -> None:
        """A failure stops the ranks at their next poll, so that no step has to wait for word from the writer."""
        if self._comm.rank == 0 and self._failure is None:
            try:
                self._writer.append(step)
            except CalculationError as error:
                self._failure = error
        if self._comm.size == 1:
            self._raise_failure()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _claim_new(self, settings: Settings, overwrite: bool) -> Settings:
        settings = settings.model_copy(update=absolute_paths(settings.model_dump()))
        if settings.structure == os.path.realpath(self.path):
            raise InputError(f"{self.path} is the input too. Choose another --output, or use `sparsemd resume`.")
        check_output(self.path, overwrite)
        self._writer = self._open.enter_context(RunWriter(self.path))
        check_output(self.path, overwrite)  # another run may have finished between the check and the claim
        return settings

    def _claim_old(self, changes: Mapping[str, Any]) -> tuple[Settings, int, dict[str, Any]]:
        if fixed := [name for name in changes if name not in CHANGEABLE]:
            raise InputError(
                f"A resume cannot change {', '.join(fixed)}. Start a new run from the last frame instead: "
                f"`sparsemd run {self.path} --output NEW.h5`."
            )
        self._writer = self._open.enter_context(RunWriter.reopen(self.path))
        with RunReader(self.path) as reader:
            recorded, step, checkpoint = reader.settings, reader.checkpoint_step, reader.checkpoint()
            tell_of_checkpoint(reader, checkpoint)
            recorded |= moved_paths(recorded, reader.folder, self.path.resolve().parent)
        if recorded["model"] not in BUILT_IN_MODELS:
            recorded["model"] = store.unshadowed(recorded["model"])
        for name in ("model", "basis"):
            if name not in changes and os.path.isabs(where := recorded[name] or "") and not os.path.exists(where):
                raise InputError(f"The {name} of {self.path} is no longer at {where}. Give its place with --{name}.")
        settings = make_settings({**without_idle(recorded), **changes, **absolute_paths(changes)})
        if settings.steps < step:
            raise InputError(
                f"{self.path} has already reached step {step}, beyond --steps {settings.steps}. "
                "Give the new total, not the number of steps to add."
            )
        if settings.time_limit is not None and "time_limit" not in changes:
            _LOG.info(f"The run keeps its time limit of {settings.time_limit:g} s per job. --time-limit none lifts it.")
        return settings, step, checkpoint


def _as_checkpoint(atoms: Atoms | None, settings: Settings) -> dict[str, Any]:
    atoms = load_atoms(settings) if atoms is None else atoms
    from ..dynamics.checkpoint import first_checkpoint  # slow to load, so a bad file is refused first

    return first_checkpoint(atoms, settings)
