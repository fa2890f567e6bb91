"""How the electrons follow the nuclei: by an SCF at every step, or as variables of an extended Lagrangian."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from ..consistency.kernel import Kernel, KernelOptions, KernelState
from ..consistency.krylov import KernelResult
from ..consistency.scf import ScfOptions, SelfConsistency
from ..ledger import Ledger
from ..settings import Settings
from ..systems.interface import Solution, Surface, System, Vector
from . import history
from .setup import options_of
from .state import State

NO_KERNEL = KernelResult(None)
_SUBSTEPS_WITH_SCF = 16  # trouble that outlasts shorter steps is a ground state that jumps, which only an SCF follows
_LARGEST_SPIN_DRIVE = 0.01  # e or μB

Followed = tuple[Solution, list[Vector]]  # the electrons at the new positions, and the history that starts with them


class Propagation(ABC):
    """In each step, `follow` comes before the forces and `drive` after them. `mu` is a guess, or NaN."""

    def __init__(self, system: System, settings: Settings, ledger: Ledger) -> None:
        self._system, self._scf, self._ledger = system, options_of(ScfOptions, settings), ledger

    def converge(self, surface: Surface, x: Vector, mu: float, reduction: float = 0.0) -> Solution:
        """One that starts without a guess of μ is the set-up's, and is watched."""
        converge = SelfConsistency(self._scf, self._system.truncation, self._ledger, mu, reduction, math.isnan(mu))
        return surface.self_consistent(x, converge)

    @abstractmethod
    def follow(self, surface: Surface, state: State, mu: float) -> Followed: ...

    def initial_kernel(self, solution: Solution) -> KernelState:
        return KernelState()

    def drive(self, surface: Surface, solution: Solution, state: State) -> tuple[State, KernelResult]:
        """The state with the K f that the next step needs, and how that was found."""
        return state, NO_KERNEL


class BornOppenheimer(Propagation):
    """An SCF at every step, from the linear extrapolation of the last two."""

    def follow(self, surface: Surface, state: State, mu: float) -> Followed:
        past = state.history
        solution = self.converge(surface, past[0] + (past[0] - past[-1]), mu)
        return solution, [solution.x, past[0]]


class ExtendedLagrangian(Propagation):
    """One density matrix a step: Algorithm 3 of Andersson's thesis, which prints K f with the wrong sign."""

    def __init__(self, system: System, settings: Settings, ledger: Ledger) -> None:
        super().__init__(system, settings, ledger)
        self._order, self._spin = settings.dissipation_order, settings.spin
        self._kernel = Kernel(options_of(KernelOptions, settings), len(system.masses), ledger)

    def follow(self, surface: Surface, state: State, mu: float) -> Followed:
        anew = state.drive is None or state.substeps >= _SUBSTEPS_WITH_SCF
        return self._start_anew(surface, state, mu) if anew else self._verlet(surface, state, mu)

    def _verlet(self, surface: Surface, state: State, mu: float) -> Followed:
        """The extended Verlet step of eq. 114, with the dissipation of eq. 113."""
        solution = surface.solve(history.advance(state.history, state.drive), mu)
        return solution, [solution.x, *state.history[:-1]]

    def _start_anew(self, surface: Surface, state: State, mu: float) -> Followed:
        """An SCF that cuts the residual tenfold, and a history of steady motion up to there."""
        solution = self.converge(surface, state.history[0], mu, reduction=0.1)
        return solution, history.straight(solution.x, state.history[0], self._order)

    def initial_kernel(self, solution: Solution) -> KernelState:
        return self._kernel.initial(solution)

    def drive(self, surface: Surface, solution: Solution, state: State) -> tuple[State, KernelResult]:
        result, kernel = self._kernel.apply(surface, solution, state.kernel, state.step)
        # Where moments form or collapse, J passes through zero and K f means nothing. The next step then starts anew.
        singular = self._spin and not abs(result.vector).max() < _LARGEST_SPIN_DRIVE
        return state.changed(drive=None if singular else result.vector, kernel=kernel), result


def make_propagation(system: System, settings: Settings, ledger: Ledger) -> Propagation:
    """xl and xl-matrix differ only in the system's x."""
    if settings.dynamics == "bomd":
        return BornOppenheimer(system, settings, ledger)
    return ExtendedLagrangian(system, settings, ledger)
