"""One step: from a state to the next, and to what is recorded of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ellpack import Vector

from ..consistency.krylov import KernelResult
from ..errors import CalculationError
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..machine import Later
from ..protocol.stages import Stage
from ..stopping import stop_if_asked
from ..systems.bonds import merged_bonds
from ..systems.interface import Solution, System, Variable
from .bursts import ALARM, Bursts, corrected
from .ensemble.composition import Ensemble
from .ensemble.nuclei import Nuclei
from .propagation import NO_KERNEL, make_propagation
from .records import SHOCK_COLUMNS, Frame
from .repair import LEAST_ATOMS, Repair
from .single_point import Start
from .state import State
from .stiffness import relaxed_stiffness
from .velocities import Noise, new_velocities, redrawn

_BLOWN_UP = 1.5  # e, the largest residual
_FASTEST = 1.0  # Å in a step
_NO_SHOCK = dict.fromkeys(SHOCK_COLUMNS, math.nan)
_SPACING = ("timestep", "dynamics", "dissipation_order")  # the settings that a history of x is made for


@dataclass
class Symptoms:
    """The worst of a step's parts, for the guard."""

    residual: float = 0.0
    burst: float = 0.0  # eV: one atom's error of the energy, where no patch has crossed it
    repaired: str = ""  # what went wrong, if patches have mended it


@dataclass(frozen=True)
class Outcome:
    state: State
    row: dict[str, float]  # the physical columns
    frame: Callable[[], Later[Frame | None]]  # takes it from the solution; what that gives is collective
    symptoms: Symptoms
    x: Variable  # that the forces belong to
    atoms: int  # of all ranks

    def with_frame_taken(self, wanted: bool) -> Outcome:
        """This lets go of the solution's matrices."""
        taken = self.frame() if wanted else lambda: None
        return replace(self, frame=lambda: taken)


class Integrator:
    """For one layout of the system, and one stage."""

    def __init__(self, system: System, nuclei: Nuclei, stage: Stage, noise: Noise, ledger: Ledger) -> None:
        self._system, self.stage, self._settings, self._noise, self._ledger = (
            system,
            stage,
            stage.settings,
            noise,
            ledger,
        )
        self._share, self._atoms = system.share, system.share.places.total
        self.ensemble, repair = Ensemble(nuclei, stage), Repair(system, ledger)
        self._propagation = make_propagation(system, stage.settings, repair, ledger)
        self._bursts = Bursts(repair, nuclei, stage.settings.guard_energy / 1000)

    def start(self, structure: Structure, velocities: Vector, known: Start) -> Outcome:
        """Step 0."""
        solution, error = self._propagation.first(structure, known)
        kernel = self._propagation.initial_kernel(solution)
        forces, virial = self._forces(solution)
        state = State(0, structure, velocities, forces, virial, [solution.x], None, kernel, solution.chemical_potential)
        state = self.ensemble.begin(state.changed(potential_energy=solution.energy), 0.0, self._stiffness)
        outcome = self._outcome(state, solution, NO_KERNEL, Symptoms())
        del solution
        return (
            self.checked(outcome) if math.isnan(error) else replace(outcome, row=outcome.row | {"force_error": error})
        )

    def follow_on(self, state: State, before: Integrator) -> State:
        """Begin this stage where the one `before` has ended. The conserved energy goes on as it is."""
        nuclei, settings = self.ensemble.nuclei, self._settings
        if self.stage.draws_velocities:
            velocities = new_velocities(nuclei, settings.temperature or 0.0, self._noise.at(state.step, 1))
            heat = nuclei.kinetic_energy(velocities) - nuclei.kinetic_energy(state.velocities)
            state = state.changed(velocities=velocities, outside_energy=state.outside_energy + heat)
        if self.stage.draws_velocities or any(getattr(settings, n) != getattr(before._settings, n) for n in _SPACING):
            state = state.without_history()
        return self.ensemble.begin(state, before.ensemble.energy(state), self._stiffness)

    def parted(self, velocities: Vector, step: int) -> Vector:
        """At the same temperature, for copies that would move alike."""
        return redrawn(self.ensemble.nuclei, velocities, self._noise.at(step, 2))

    def _stiffness(self, state: State, strain: np.ndarray) -> float:
        x = state.history[0]

        def response(structure: Structure) -> tuple[Vector, np.ndarray]:
            nonlocal x
            stop_if_asked()
            solution = self._propagation.converge(self._system.at(structure), x, state.chemical_potential, 0.01)
            x = solution.x if structure is state.structure else x
            forces, virial = self._forces(solution)
            return forces, virial()

        frequency = 2 * math.pi / self._settings.barostat_time
        return relaxed_stiffness(state, strain, frequency, self.ensemble.nuclei, response)

    def _check_is_due(self, step: int) -> bool:
        every = self._settings.check_every
        return step % every == 0 if every else False

    def checked(self, outcome: Outcome) -> Outcome:
        """With the force error in its row, if that is due."""
        state = outcome.state
        if not self._check_is_due(state.step):
            return outcome
        error = self._system.force_error(state.structure, outcome.x, state.chemical_potential, state.forces)
        return replace(outcome, row=outcome.row | {"force_error": error})

    def restart(self, state: State) -> State:
        """The same atoms with a fresh SCF, whose preconditioner, if there is one, will be built anew."""
        solution = self._propagation.converge(
            self._system.at(state.structure), state.history[0], state.chemical_potential, 0.01
        )
        kernel = replace(state.kernel, stale=state.kernel.preconditioner is not None)
        if self._settings.preconditioner_update == "never":
            kernel = state.kernel
        return self._with_forces(state.changed(history=[solution.x], drive=None, kernel=kernel), solution)

    def step(self, state: State, substeps: int = 1) -> Outcome:
        """One step of the run's time grid, taken in `substeps` parts."""
        ensemble, time, symptoms = self.ensemble, self._settings.timestep / substeps, Symptoms()
        if substeps != state.substeps:
            state = state.without_history().changed(substeps=substeps)
        state = state.changed(step=state.step + 1)
        generator = self._noise.at(state.step) if ensemble.stochastic else None
        for _ in range(substeps):
            solution = None  # frees the last density matrix before the next is made
            state = ensemble.first_half(state, time, generator)
            if not abs(state.velocities).max() * time < _FASTEST:
                raise self._blow_up(state.step, f"an atom moves {_FASTEST:g} Å or more in a step")
            state, solution = self._move(state, time, symptoms)
            state, kernel = self._propagation.drive(solution, state)
            state = ensemble.second_half(state, time, generator)
            symptoms.residual = max(symptoms.residual, solution.residual_max)
        assert solution is not None
        return self._outcome(state, solution, kernel, symptoms)

    def _move(self, state: State, time: float, symptoms: Symptoms) -> tuple[State, Solution]:
        """The drift, and the forces after it. It is made once more if a burst has come without warning."""
        if not self._settings.guard or self._atoms < LEAST_ATOMS:  # then the whole box's energy shows a burst
            return self._electrons(self.ensemble.drift(state, time), time, symptoms)
        bursts, corrections = self._bursts, self._bursts.corrections(state, time)
        after, solution = self._electrons(corrected(self.ensemble.drift(state, time), corrections), time, symptoms)
        after = bursts.measured(state, after, time)
        if (unforeseen := bursts.unforeseen(state, after, corrections is not None)) > ALARM * bursts.limit:
            if (corrections := bursts.corrections(state.changed(bursts=after.bursts), time)) is None:
                symptoms.burst = max(symptoms.burst, unforeseen)
                return after, solution
            del solution
            state = state.changed(bursts=after.bursts)
            after, solution = self._electrons(corrected(self.ensemble.drift(state, time), corrections), time, symptoms)
            after = bursts.measured(state, after, time)
        if corrections is not None and state.bursts is not None:
            atom, error = self._share.worst(state.bursts) + 1, 1000 * state.bursts.max()
            symptoms.repaired = f"a step would have put the energy of atom {atom} off by {error:.3g} meV"
        return after, solution

    def _electrons(self, state: State, time: float, symptoms: Symptoms) -> tuple[State, Solution]:
        """The electrons and forces at the new positions."""
        surface, mu = self._system.at(state.structure), state.chemical_potential + time * state.chemical_potential_rate
        followed = self._propagation.follow(surface, state, mu)
        solution, symptoms.repaired = followed.solution, followed.repaired or symptoms.repaired
        if not solution.residual_max < _BLOWN_UP:
            raise self._blow_up(state.step, f"the largest residual is {solution.residual_max:.2g} e")
        rate = (solution.chemical_potential - state.chemical_potential) / time
        state = state.changed(history=followed.history, chemical_potential_rate=rate)
        return self._with_forces(state, solution), solution

    def _forces(self, solution: Solution) -> tuple[Vector, Later[np.ndarray]]:
        self._ledger.count("force_evaluations")
        with self._ledger.phase("forces"):
            return solution.forces()

    def _with_forces(self, state: State, solution: Solution) -> State:
        (forces, virial), mu = self._forces(solution), solution.chemical_potential
        return state.changed(forces=forces, virial=virial, chemical_potential=mu, potential_energy=solution.energy)

    def _blow_up(self, step: int, symptom: str) -> CalculationError:
        settings = self._settings
        cures = [f"a timestep below {settings.timestep:g} fs"]
        cures += ["the guard"] * (not settings.guard) + ["kernel krylov"] * (settings.kernel != "krylov")
        cures += ["preconditioner_update adaptive"] * (settings.preconditioner_update == "never")
        return CalculationError(
            f"The dynamics blew up at step {step}: {symptom}, so the charges no longer follow the ground state. Try "
            f"{', '.join(cures)}, a higher kernel_max_rank or a higher electronic_temperature."
        )

    def _outcome(self, state: State, solution: Solution, kernel: KernelResult, symptoms: Symptoms) -> Outcome:
        settings, preconditioner = self._settings, state.kernel.preconditioner
        moment = None if solution.magmoms is None else solution.magmoms.sum_later()
        row = {
            "step": state.step,
            "time": self.stage.time(state.step),
            "stage": self.stage.index,
            **_NO_SHOCK,
            **self.ensemble.columns(state),
            "entropy_term": solution.entropy_term,
            "residual": solution.residual_rms,
            "electron_error": solution.electron_error,
            "force_error": math.nan,
            "threshold": self._system.truncation,
            "kernel_rank": kernel.dimension,
            "kernel_error": kernel.error,
            "preconditioner_row_entries": preconditioner.row_entries if preconditioner else math.nan,
            "gap": solution.gap(estimate=settings.gap_every > 0 and state.step % settings.gap_every == 0),
            "chemical_potential": solution.chemical_potential,
            "magnetic_moment": math.nan if moment is None else moment(),
            "row_entries": solution.row_entries,
        }
        if state.step % settings.frame_every and not self._check_is_due(state.step):
            return Outcome(state, row, lambda: self._frame_later(state, solution), symptoms, solution.x, self._atoms)
        taken = self._frame_later(state, solution)  # at once, since a check needs the solution's room
        return Outcome(state, row, lambda: taken, symptoms, solution.x, self._atoms)

    def _frame_later(self, state: State, solution: Solution) -> Later[Frame | None]:
        """Each rank keeps its part for as long as the guard holds the step back."""
        share, structure, bonds = self._share, state.structure, solution.bond_orders()
        vectors = state.velocities, state.forces, solution.charges, solution.magmoms
        arrays = share.ids, structure.positions, *(None if one is None else one.local for one in vectors)

        def gathered() -> Frame | None:
            if not (parts := share.comm.gather((arrays, bonds))):
                return None
            positions, velocities, forces, charges, magmoms = share.assembled([part[0] for part in parts])
            cell, pairs = None if structure.cell is None else structure.cell.copy(), [part[1] for part in parts]
            return Frame(positions, velocities, forces, cell, charges, magmoms, *merged_bonds(pairs))

        return gathered
