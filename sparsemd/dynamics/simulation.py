"""A run from its start or a checkpoint: the loop over steps, going back from trouble, and checkpoints."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ellpack import Communicator, Vector

from ..errors import CalculationError, InputError
from ..ledger import Ledger
from ..machine import release_memory
from ..model.hazards import HazardMet
from ..protocol.stages import Stage, Stages
from ..ranks import root_and_all
from ..settings import FORCE_ERROR, Settings
from ..systems.accuracy import Accuracy
from ..systems.interface import Saved
from .backlog import Anchor, Backlog
from .calibration import SLACK, check_interval
from .checkpoint import (
    first_checkpoint,
    fixed_atoms,
    migrated,
    outline,
    prefixed,
    section,
    whole_structure,
)
from .ensemble.constraints import make_constraint
from .ensemble.limits import CellLost
from .ensemble.nuclei import Nuclei
from .guard import STRETCH, Guard
from .integrator import Integrator, Outcome
from .records import COLUMNS, Event, Step
from .setup import make_system
from .single_point import Start
from .state import State
from .velocities import Noise, initial_velocities

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_REARRANGE_EVERY = 20  # steps between looks at whether the atoms need a new order, or the cell more k-points
_TRAFFIC = ("bytes_sent", "messages_sent", "collectives", "collective_bytes", "products")
# Keys of a checkpoint. Those of older formats lack some.
_CONSTANTS = (
    *("checksum", "masses", "seed", "counted_noise", "salt", "planned_steps", "parting_steps", "fixed."),
    *("default_accuracy", "auto_kpoints"),
)
Poll = Callable[[dict[str, float]], bool]


class Simulation:
    """Every method is collective. The atoms or the checkpoint are rank 0's, as are the frames and all by atom.

    A resumed run follows the unbroken one bit for bit, wherever it was stopped. The checkpoint of step 0 is the input
    itself, and resuming from it repeats the set-up.
    """

    def __init__(
        self, atoms: Atoms | None, settings: Settings, comm: Communicator, checkpoint: Saved | None = None
    ) -> None:
        self._comm, self._ledger = comm, Ledger()
        self._traffic = self._traffic_now()
        whole, outlined = root_and_all(
            comm, lambda: dict(checkpoint or {}) if atoms is None else first_checkpoint(atoms, settings), outline
        )
        saved = whole or outlined
        begun = "checksum" in saved
        # The settings record the first threshold and mesh that the run chose. Those must not be taken for the user's.
        default_accuracy = saved.setdefault("default_accuracy", False)
        given = settings.model_copy(update={"threshold": None}) if default_accuracy else settings
        if saved.get("auto_kpoints"):
            given = given.model_copy(update={"kpoints": "auto"})
        layout = section("layout", saved) if saved["step"] else None
        begun_with = str(saved.get("checksum", ""))
        self._system = system = make_system(whole_structure(saved), given, comm, self._ledger, layout, begun_with)
        if saved.setdefault("checksum", system.checksum) != system.checksum:
            raise InputError(
                f"The parameters in {settings.basis or settings.model} are not those that the run was started with. "
                "Put the old files back, or start a new run from the last frame."
            )
        if system.no_forces and not begun:
            raise InputError(system.no_forces)
        if system.no_forces:
            _LOG.warning(f"{system.no_forces} The run goes on as it began, but its motion means nothing.")
        resolved = {**system.resolved, "seed": int(saved["seed"]), "check_every": check_interval(system, settings)}
        self.settings = settings.model_copy(update=resolved)
        self.numbers, self.checksum, self.atoms = saved["numbers"], system.checksum, system.share.places.total
        if "masses" not in saved:
            (saved["masses"],) = system.share.collect(system.masses)
        self.masses, (self._own_masses,) = saved["masses"], system.share.distribute(saved["masses"])
        self.fixed = self._own_fixed = fixed_atoms(saved)
        if self.fixed is not None:
            self._own_fixed = replace(self.fixed, kinds=system.share.distribute(self.fixed.kinds)[0])
        saved["planned_steps"] = saved.get("planned_steps") or settings.steps
        self._constants = {name: value for name, value in saved.items() if name.startswith(_CONSTANTS)}
        self.stages = Stages(self.settings, saved["planned_steps"])
        self._integrator = self._new_integrator(self.stages.at(saved["step"]))
        self._first: Step | None = None
        if saved["step"]:
            saved = migrated(saved, self.settings, self._integrator.ensemble.nuclei.freedom)
            self._backlog = Backlog.load(saved, system)
            self._guard = Guard(**section("guard", saved))
            self.setup_seconds = self._ledger.take()["seconds"]
        else:
            first = self._start(saved)
            self._first, self.setup_seconds = None if begun else first, first.row["seconds"]
        self.step = self._backlog.here.state.step  # the last that was yielded
        if settings.kpoints == "auto":
            self.settings = self.settings.model_copy(update={"kpoints": system.kpoints.counts})
        if default_accuracy and settings.threshold is None:
            first_threshold = system.truncation or Accuracy.chosen(None, None, FORCE_ERROR).start
            self.settings = self.settings.model_copy(update={"threshold": first_threshold})

    def _noise(self, stage: Stage) -> Noise:
        return Noise(stage.settings.seed or 0, self._constants.get("salt"))

    def _new_integrator(self, stage: Stage) -> Integrator:
        constraint, counted = make_constraint(self._own_fixed), self._constants.get("counted_noise", False)
        nuclei = Nuclei(self._own_masses, self._system.share.ids, self._comm, constraint, counted)
        return Integrator(self._system, nuclei, stage, self._noise(stage), self._ledger)

    def _start(self, saved: Saved) -> Step:
        velocities, share, stage = saved["velocities"], self._system.share, self.stages[0]
        if stage.draws_velocities and velocities is not None:
            noise = self._noise(stage) if velocities.any() else replace(self._noise(stage), salt=None)
            temperature = stage.settings.temperature or 0.0
            velocities = initial_velocities(self.masses, temperature, noise.at(0), make_constraint(self.fixed))
        allowed = self._integrator.ensemble.nuclei.constraint.allowed
        own = Vector(allowed(share.distribute(velocities)[0]), self._comm)
        del velocities  # of all atoms
        if 0 in saved.get("parting_steps", ()):
            own = self._integrator.parted(own, 0)
        known = Start(saved.get("magmoms"), saved.get("charges")).own(share)
        outcome = self._integrator.start(share.own(whole_structure(saved)), own, known)
        self._backlog = Backlog(Anchor(self._rearranged(outcome.state), outcome.row["conserved_energy"]))
        self._guard = Guard(self._backlog.anchor.energy)
        return Step(self._row(outcome, None)[0], outcome.frame()(), checkpoint=saved)

    def steps(self, poll: Poll | None = None) -> Iterator[Step]:
        """Yield each accepted step; the guard holds the last few back.

        `poll` sees each row at once, but for its traffic. If it returns True on any rank, that step is the last.
        """
        stop = False
        if self._first is not None:
            first, self._first = self._first, None
            stop = poll is not None and self._comm.any(poll(first.row))
            yield first
            del first  # on rank 0 it holds the whole system
        yield from self._released()  # what an iteration that was left early has not taken
        state, fresh = self._backlog.here.state, False
        while state.step < self.settings.steps and not stop:
            if (stage := self.stages.at(state.step + 1)) is not self._integrator.stage:
                state = self._next_stage(state, stage)
            try:
                outcome = self._attempt(state, fresh)
            except CalculationError:
                yield from self._released(everything=True)
                raise
            if isinstance(outcome, str):
                state, fresh = self._go_back(state.step + 1, outcome), True
                continue
            row, stop = self._row(outcome, poll)
            last = stop or outcome.state.step == self.settings.steps
            on_grid = outcome.state.step % stage.settings.frame_every == 0
            outcome = outcome.with_frame_taken(on_grid or last)
            state, fresh = self._accept(outcome, row, last, extra_frame=last and not on_grid), False
            yield from self._released()

    def _released(self, everything: bool = False) -> Iterator[Step]:
        for step in self._backlog.release(everything):
            self.step = int(step.row["step"])
            yield step
            del step

    def _next_stage(self, state: State, stage: Stage) -> State:
        """The last step of a stage has a checkpoint, so no step is held, and the guard never goes back across."""
        _LOG.info(f"Step {state.step}, {stage.label}: {stage.description}.")
        integrator = self._new_integrator(stage)
        state, self._integrator = integrator.follow_on(state, self._integrator), integrator
        self._backlog.advance(replace(self._backlog.anchor, state=state), final=True)
        return state

    def _attempt(self, state: State, fresh: bool) -> Outcome | str:
        """The next step, after a new SCF if `fresh`; or else the guard's complaint of it."""
        integrator, guard, settings = self._integrator, self._guard, self._integrator.stage.settings
        if state.step and state.step in self._constants.get("parting_steps", ()):
            state = state.changed(velocities=integrator.parted(state.velocities, state.step)).without_history()
        try:
            outcome = integrator.step(integrator.restart(state) if fresh else state, guard.substeps)
        except (HazardMet, CellLost) as error:
            raise CalculationError(f"The run cannot take step {state.step + 1}. {error}") from None
        except CalculationError as error:
            if not (settings.guard and guard.can_refine):
                raise
            return str(error).partition(". ")[0]
        complaint = guard.complaint(outcome, self._backlog.anchor.energy, settings) if settings.guard else ""
        return complaint or integrator.checked(outcome)

    def _accept(self, outcome: Outcome, row: dict[str, float], last: bool, extra_frame: bool) -> State:
        """Hold this step, with a checkpoint if one is due, and return the state to go on from."""
        stage, settings, step = self._integrator.stage, self._integrator.stage.settings, outcome.state.step
        self._guard = self._guard.after_step(outcome, settings)
        if outcome.symptoms.repaired and step >= self._guard.quiet_until:
            message = f"At step {step}, {outcome.symptoms.repaired}. Repaired the atoms around it, on their own."
            _LOG.info(message)
            self._backlog.note(Event(step, "guard", message))
            self._guard = replace(self._guard, quiet_until=step + STRETCH)
        regular = step % settings.checkpoint_every == 0 or (step == stage.last and bool(self.settings.stage))
        state = self._retuned(outcome.state, row["force_error"])
        if step % _REARRANGE_EVERY == 0:
            state = self._resampled(self._rearranged(state), row)
        here = Anchor(state, row["conserved_energy"])
        self._backlog.hold(row, outcome.frame(), extra_frame)
        self._backlog.advance(here, final=regular or here.state is not outcome.state or not settings.guard)
        replaces = step <= self.step  # one that was yielded before a resume
        if regular or last or replaces:
            self._backlog.add_checkpoint(self._checkpoint())
        return here.state

    def _go_back(self, step: int, complaint: str) -> State:
        """Discard the held steps after trouble at `step`, and return the state to go on from."""
        self._guard, state = self._guard.after_trouble(step), self._backlog.anchor.state
        message = (
            f"At step {step}, {complaint[0].lower()}{complaint[1:]}. Went back to step {state.step} "
            f"with a fresh SCF, and split each step into {self._guard.substeps}."
        )
        _LOG.info(message)
        self._backlog.go_back(Event(state.step + 1, "guard", message), self._ledger.count)
        return state

    def _rearranged(self, state: State) -> State:
        """The state for a better layout, or this very one."""
        if (move := self._system.rearrange(state.structure)) is None:
            return state
        self._own_masses = move.of_atoms(self._own_masses)
        if self._own_fixed is not None:
            self._own_fixed = replace(self._own_fixed, kinds=move.of_atoms(self._own_fixed.kinds))
        self._integrator = self._new_integrator(self._integrator.stage)
        return state.moved(move, self._system)

    def _resampled(self, state: State, row: dict[str, float]) -> State:
        """The state on a finer mesh of k-points, if the cell's strain calls for one; or else this very one."""
        system, before = self._system, self._system.kpoints
        if not system.strained(state.structure) or not (axes := system.axes_to_test(state.structure)):
            return state
        if not system.refine_kpoints(state.structure, axes, state.history[0], state.chemical_potential, SLACK):
            return state
        refined = self._integrator.restart(state.without_history())
        row |= {name: row[name] + amount for name, amount in self._ledger.take().items()}  # this step's costs
        jump = refined.potential_energy - state.potential_energy
        message = (
            f"At step {state.step}, the k-points go from {before} to {system.kpoints}. "
            f"That changes the energy by {1000 * jump / self.atoms:.2g} meV/atom."
        )
        _LOG.info(message)
        self._backlog.note(Event(state.step, "kpoints", message))
        return refined.changed(outside_energy=state.outside_energy + jump)

    def _retuned(self, state: State, error: float) -> State:
        """The state for another threshold, if a force error was measured that calls for one; or else this very one."""
        system, before = self._system, self._system.truncation
        if math.isnan(error) or (vectors := system.retune(state.structure, error, state.vectors, running=True)) is None:
            return state
        message = (
            f"At step {state.step}, the largest force error is {error:.2g} eV/Å, of {system.accuracy.goal:g} allowed. "
            f"The threshold goes from {before:g} to {system.truncation:g}."
        )
        _LOG.info(message)
        self._backlog.note(Event(state.step, "threshold", message))
        return state.with_vectors(vectors)

    def _checkpoint(self) -> Saved:
        if self._comm.rank == 0 and self._comm.size > 1:
            release_memory()  # a checkpoint of all atoms may take more than the matrices of one rank
        saved = self._backlog.save(self._system) | self._constants
        return saved | prefixed("layout", self._system.layout()) | prefixed("guard", dataclasses.asdict(self._guard))

    def _traffic_now(self) -> np.ndarray:
        return np.array([getattr(self._comm, name) for name in _TRAFFIC])

    def _row(self, outcome: Outcome, poll: Poll | None) -> tuple[dict[str, float], bool]:
        """The step's physics with what was spent since the last row, and whether to stop."""
        before, self._traffic = self._traffic, self._traffic_now()
        row = dict.fromkeys(COLUMNS, 0.0) | self._ledger.take() | outcome.row
        busiest, stop = self._comm.max_later(self._traffic - before), self._comm.any(poll is not None and poll(row))
        return row | dict(zip(_TRAFFIC, map(int, busiest().tolist()), strict=True)), stop
