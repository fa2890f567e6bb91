"""How the electrons follow the nuclei: by an SCF at every step, or as variables of an extended Lagrangian."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np

from ellpack import Vector

from ..consistency.kernel import Kernel, KernelOptions, KernelState
from ..consistency.krylov import KernelResult
from ..consistency.scf import ScfOptions, SelfConsistency
from ..consistency.spin import probed
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..settings import Settings
from ..systems.charges import ChargeSolution
from ..systems.interface import Solution, Surface, System, Variable
from . import history
from .calibration import accurate_ground_state, sampled
from .repair import Repair
from .setup import options_of
from .single_point import Start
from .state import State

NO_KERNEL = KernelResult(None)
_SUBSTEPS_WITH_SCF = 16  # trouble that outlasts shorter steps is a ground state that jumps, which only an SCF follows
_LARGEST_SPIN_DRIVE = 0.01  # e or μB
_LARGEST_CORRECTION = 0.02  # e or μB; what a patch finds beyond that is no drive, and moves the history
_SETTLED = 1e-3  # μB; a patch whose moments are this near to the kernel's is not needed at the next step
_NEARLY = 0.5  # of guard_residual; such atoms are repaired along with those that pass it


@dataclass(frozen=True)
class Followed:
    """The electrons at the new positions."""

    solution: Solution
    history: list[Variable]  # starts with them
    repaired: str = ""  # what went wrong, if patches have mended it


class Propagation(ABC):
    """In each step, `follow` comes before the forces and `drive` after them. `mu` is a guess, or NaN."""

    def __init__(self, system: System, settings: Settings, repair: Repair, ledger: Ledger) -> None:
        self._system, self._settings, self._repair, self._ledger = system, settings, repair, ledger
        self._scf = options_of(ScfOptions, settings)

    def _scf_from(self, mu: float, reduction: float = 0.0, watched: bool = False) -> SelfConsistency:
        return SelfConsistency(self._scf, self._system.tolerated, self._ledger, mu, reduction, watched)

    def first(self, structure: Structure, known: Start) -> tuple[Solution, float]:
        """The ground state, and its force error if the threshold had to be found."""
        converge = self._scf_from(math.nan, watched=True)
        start = sampled(self._system, structure, converge, known.guess, 1.0)
        return accurate_ground_state(self._system, structure, converge, start, guessed=known.magmoms is None)

    def converge(self, surface: Surface, x: Variable, mu: float, reduction: float = 0.0) -> Solution:
        return surface.self_consistent(x, self._scf_from(mu, reduction))

    @abstractmethod
    def follow(self, surface: Surface, state: State, mu: float) -> Followed: ...

    def initial_kernel(self, solution: Solution) -> KernelState:
        return KernelState()

    @abstractmethod
    def drive(self, solution: Solution, state: State) -> tuple[State, KernelResult]:
        """The state with all that the electrons need for the next step, and how its K f was found."""

    def _kicked(self, solution: Solution, state: State, kick: Vector | None) -> State:
        """The next step starts from the moments that an SCF of the whole box grows from this kick, if any."""
        if kick is None:
            return state
        grown = self.converge(solution.surface, solution.x + kick, solution.chemical_potential)
        return state.changed(history=[grown.x])


class BornOppenheimer(Propagation):
    """An SCF at every step, from the linear extrapolation of the last two."""

    def follow(self, surface: Surface, state: State, mu: float) -> Followed:
        past = state.history
        solution = self.converge(surface, past[0] + (past[0] - past[-1]), mu)
        return Followed(solution, [solution.x, past[0]])

    def drive(self, solution: Solution, state: State) -> tuple[State, KernelResult]:
        if solution.surface.has_moments:
            probe, kick = probed(cast(ChargeSolution, solution), state.probe, state.step)
            state = self._kicked(solution, state, kick).changed(probe=probe)
        return state, NO_KERNEL


class ExtendedLagrangian(Propagation):
    """One density matrix a step: Algorithm 3 of Andersson's thesis, which prints K f with the wrong sign."""

    def __init__(self, system: System, settings: Settings, repair: Repair, ledger: Ledger) -> None:
        super().__init__(system, settings, repair, ledger)
        self._kernel = Kernel(options_of(KernelOptions, settings), system.share.places.total, ledger)

    def follow(self, surface: Surface, state: State, mu: float) -> Followed:
        anew = state.drive is None or state.substeps >= _SUBSTEPS_WITH_SCF
        return self._start_anew(surface, state, mu) if anew else self._verlet(surface, state, mu)

    def _verlet(self, surface: Surface, state: State, mu: float) -> Followed:
        """The extended Verlet step of eq. 114, with the dissipation of eq. 113."""
        solution = surface.solve(history.advance(state.history, state.drive), mu)
        past, limit, mu = state.history[:-1], self._settings.guard_residual, solution.chemical_potential
        if not (self._settings.guard and solution.residual_max > limit and isinstance(solution, ChargeSolution)):
            return Followed(solution, [solution.x, *past])
        x, misses = solution.x, solution.largest_by_atom(solution.residual)
        if (change := self._repair.electrons(solution, misses * (misses > _NEARLY * limit))) is None:
            return Followed(solution, [x, *past])
        del solution
        # This is one density matrix, unless the patches have missed something.
        solution = self._scf_from(mu)(surface, x + change, enough=limit)
        repaired = f"the residual of atom {self._system.share.worst(misses) + 1} reached {misses.max():.3g} e"
        return Followed(solution, [solution.x, *history.moved([x, *past], solution.x - x)[1:]], repaired)

    def _start_anew(self, surface: Surface, state: State, mu: float) -> Followed:
        """An SCF that cuts the residual tenfold, and a history of steady motion up to there."""
        solution = self.converge(surface, state.history[0], mu, reduction=0.1)
        return Followed(solution, history.straight(solution.x, state.history[0], self._settings.dissipation_order))

    def initial_kernel(self, solution: Solution) -> KernelState:
        return self._kernel.initial(solution)

    def drive(self, solution: Solution, state: State) -> tuple[State, KernelResult]:
        result, kernel = self._kernel.apply(solution, state.kernel, state.step)
        state = state.changed(drive=result.vector, kernel=kernel)
        return self._with_spin(cast(ChargeSolution, solution), state) if solution.surface.has_moments else state, result

    def _with_spin(self, solution: ChargeSolution, state: State) -> State:
        """Where moments form or collapse, J passes through zero and K f means nothing. There an SCF takes its place."""
        probe, kick = probed(solution, state.probe, state.step)
        drives, unsettled = solution.largest_by_atom(state.drive), state.unsettled
        trouble = drives * (drives > _LARGEST_SPIN_DRIVE) + (0.0 if kick is None else solution.largest_by_atom(kick))
        trouble += 0.0 if unsettled is None else unsettled
        state = state.changed(probe=probe, unsettled=None)
        if not trouble.max() > 0:
            return state
        linear = history.clipped(-state.drive, _LARGEST_CORRECTION)
        if (change := self._repair.electrons(solution, trouble, linear, kick)) is None:
            return self._kicked(solution, state, kick).changed(drive=None)
        space = solution.surface.placement.space
        moved = solution.largest_by_atom((change - linear) * ~space.is_charge) * (trouble > 0)
        if moved.max() < _LARGEST_CORRECTION:  # the kernel knows the charges better: they are screened from afar
            change = change.like(np.where(space.is_charge, linear.local, change.local))
        drive = history.clipped(-change, _LARGEST_CORRECTION)
        unsettled = moved * (moved > _SETTLED) if moved.max() > _SETTLED else None
        return state.changed(history=history.moved(state.history, change + drive), drive=drive, unsettled=unsettled)


def make_propagation(system: System, settings: Settings, repair: Repair, ledger: Ledger) -> Propagation:
    """xl and xl-matrix differ only in the system's x."""
    return (BornOppenheimer if settings.dynamics == "bomd" else ExtendedLagrangian)(system, settings, repair, ledger)
