"""All that can be refused of a sweep's runs, before the first file changes."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ellpack import Communicator

from ..errors import CalculationError, InputError
from ..io.origins import Origin, planned_origin
from ..io.settings_file import make_settings
from ..io.structures import load_atoms, with_stated
from ..io.sweep_folder import CURE, SweepFolder, start_checksum
from ..protocol.contradictions import without_idle
from ..ranks import on_root, root_and_all
from ..settings import MAKE_THE_START, Settings
from ..stopping import interruptible, stop_if_asked
from .sweep_runs import Run
from .terminal import hushed

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")

Vary = Callable[[dict[str, Any]], Settings]


def varied(base: Settings, given: dict[str, Any], change: dict[str, Any]) -> Settings:
    """The settings of one value. Those of the `base` that the user has not `given` follow from the input."""
    with hushed():
        change = with_stated(given, change)
    return make_settings(without_idle(base.model_dump() | change) | change, "--vary")


class SweepChecks:
    """Collective. Only rank 0 has the `atoms`. Afterwards `plans` has the origin of each value that can be set up."""

    def __init__(self, name: str, atoms: Atoms | None, folder: SweepFolder, comm: Communicator) -> None:
        self.plans: dict[str, Origin] = {}
        self._starts: dict[str, str] = {}
        self._name = name
        self._atoms = atoms
        self._folder = folder
        self._comm = comm

    def check(self, vary: Vary, runs: list[Run]) -> None:
        recorded = on_root(self._comm, self._folder.begun)
        _LOG.info("Checking the set-up of the runs.")
        with interruptible(self._comm), hushed():
            self._plan_values([run for run in runs if run.replica == 1])
            if recorded and not any(run.key in recorded for run in runs):
                self._compare_with_earlier_value(vary, *next(iter(recorded.items())))
        planned = [run for run in runs if run.label in self.plans]
        on_root(self._comm, lambda: self._compare(planned, recorded))
        begun = {run.label for run in planned if run.key in recorded}
        for label, start in self._starts.items():
            self._folder.check_start(label, start, label in begun if self._name in MAKE_THE_START else bool(recorded))

    def _plan_values(self, runs: list[Run]) -> None:
        """A value whose calculation fails is shown as such later. But no earlier sweep gives way to failures alone."""
        failures = []
        for run in runs:
            if self._name == "seed" and self.plans:  # all are set up alike
                self.plans[run.label] = next(iter(self.plans.values()))
                continue
            try:
                self.plans[run.label], self._starts[run.label] = self._plan(run.settings)
            except CalculationError as error:
                failures.append(f"With {run.title}: {error}")
            except InputError as error:
                if not self._name:
                    raise
                raise InputError(f"With {self._name} = {run.label}: {error}") from error
        if self._folder.obsolete and not self.plans:
            raise CalculationError(f"Every run failed. {failures[0]}")

    def _plan(self, settings: Settings) -> tuple[Origin, str]:
        stop_if_asked()
        atoms, start = root_and_all(self._comm, lambda: self._atoms_of(settings), start_checksum)
        origin = planned_origin(atoms, settings, self._comm)
        if self._folder.obsolete:  # results are at stake, which is worth the whole set-up
            from ..dynamics.simulation import Simulation

            Simulation(atoms, settings, self._comm)
        return origin, start

    def _atoms_of(self, settings: Settings) -> Atoms:
        return load_atoms(settings) if self._name in MAKE_THE_START or self._atoms is None else self._atoms

    def _compare_with_earlier_value(self, vary: Vary, key: str, recorded: Origin) -> None:
        """For a call that names only new values. An earlier one may name a file that is gone."""
        planned = None
        with contextlib.suppress(InputError, CalculationError):
            change = {self._name: recorded.settings[self._name]} if self._name else {}
            planned, _ = self._plan(self._folder.as_begun(vary(change)))
        if planned is not None:
            self._folder.check_like(key, recorded, planned)

    def _compare(self, runs: list[Run], recorded: dict[str, Origin]) -> None:
        for run in runs:
            if run.key in recorded:
                self._folder.check_like(run.key, recorded[run.key], self.plans[run.label])
                if (reached := self._folder.reached(run.key)) > run.settings.steps:
                    raise InputError(
                        f"{self._folder.run_file(run.key)} has reached step {reached}, beyond {run.settings.steps}. "
                        f"Give all runs at least that length. Or {CURE[0].lower()}{CURE[1:]}"
                    )
        self._folder.check_ramps(recorded, {run.key: self.plans[run.label] for run in runs})
