"""Chooses between diagonalisation and the Fermi expansion for a tight-binding model, and makes that solver."""

from __future__ import annotations

import numpy as np

from ellpack import Communicator

from ..electrons.choice import AMBIGUOUS_ORBITALS, sparse_is_faster
from ..electrons.dense import DenseSolver
from ..electrons.interface import Filling, Rows, Solver
from ..electrons.memory import MemoryBudget
from ..model.tight_binding import TightBinding
from ..settings import Settings
from ..units import BOLTZMANN


class SolverChoice:
    """A solver that fits in memory. One that is `on_trial` is sparse until `settle` has seen what that costs."""

    def __init__(self, model: TightBinding, settings: Settings, comm: Communicator) -> None:
        self._settings, self._ranks, self._orbitals = settings, comm.size, int(model.orbital_counts.sum())
        self._filling = Filling(model.electrons, BOLTZMANN * settings.electronic_temperature, model.channels)
        self._budget = MemoryBudget(comm, settings.memory_limit, len(model.orbital_counts), model.channels)
        least, most = AMBIGUOUS_ORBITALS
        promising = settings.solver == "auto" and settings.threshold > 0 and self._orbitals > least
        self.on_trial = promising and self._orbitals < most
        self._take(sparse=promising or settings.solver == "sparse")

    def _take(self, sparse: bool) -> None:
        self.sparse, self.name = sparse, "sparse" if sparse else "dense"
        self.truncation = self._settings.threshold if sparse else 0.0
        self._budget.check_ahead(self._orbitals, self.truncation if sparse else None)

    def settle(self, cost: float) -> None:
        """End the trial, with the cost of one sparse density matrix."""
        self.on_trial = False
        if not sparse_is_faster(self._orbitals, self._filling, cost, self.truncation, self._ranks):
            self._take(sparse=False)

    def make(self, rows: Rows) -> Solver:
        if not self.sparse:
            rough = self._settings.kernel_tolerance >= 1e-3  # then single precision serves the response
            return DenseSolver(rows, self._filling, np.float32 if rough else np.float64)
        from ..electrons.sparse import SparseSolver  # a dense run need not load it

        return SparseSolver(rows, self._filling, self.truncation, self._settings.expansion_levels, self._budget)
