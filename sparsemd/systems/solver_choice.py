"""Chooses between diagonalisation and the Fermi expansion for a tight-binding model, and makes that solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ellpack import Communicator, Partition

from ..electrons.budget import MemoryBudget
from ..electrons.choice import AMBIGUOUS_ORBITALS, DenseIsFaster, Race
from ..electrons.dense import DenseSolver
from ..electrons.interface import Filling, Solver
from ..electrons.schedule import Depths
from ..electrons.thresholds import Thresholds
from ..model.tight_binding import TightBinding
from ..units import BOLTZMANN
from .accuracy import Accuracy


@dataclass(frozen=True)
class SolverOptions:
    solver: str
    accuracy: Accuracy
    expansion_levels: int | None
    electronic_temperature: float
    memory_limit: float | None
    kernel_tolerance: float  # how exact the response must be


class SolverChoice:
    """A solver that fits in memory. One that is `on_trial` is sparse until `settle` has seen its cost."""

    def __init__(
        self, model: TightBinding, options: SolverOptions, threshold: float, depths: Depths, comm: Communicator
    ) -> None:
        self.depths, self.threshold = depths, threshold
        self._options, self._comm, self._orbitals = options, comm, model.orbitals
        self._filling = Filling(model.electrons, BOLTZMANN * options.electronic_temperature, model.channels)
        self._budget = MemoryBudget(comm, options.memory_limit, model.atoms, model.channels)
        least, most = AMBIGUOUS_ORBITALS
        promising = options.solver == "auto" and threshold > 0 and self._orbitals > least
        self.on_trial = promising and self._orbitals < most
        self._take(sparse=promising or options.solver == "sparse")

    def _take(self, sparse: bool) -> None:
        self.sparse, self.name = sparse, "sparse" if sparse else "dense"
        self._budget.check_ahead(self._orbitals, self.truncation if sparse else None)

    @property
    def truncation(self) -> float:
        return self.threshold if self.sparse else 0.0

    def settle(self, trial: Callable[[Race], None]) -> None:
        """End the trial, which is one sparse expansion that reports to a race."""
        self.on_trial = False
        try:
            trial(Race(self._orbitals, self._filling.channels, self._comm))
        except DenseIsFaster:
            self._take(sparse=False)
        self.depths.spared = 0  # a run that is resumed at step 0 makes no trial, and must come out the same

    def make(self, rows: Partition, threshold: float | None = None, reference: bool = False) -> Solver:
        """The solver, or one for another `threshold`. A `reference` leaves no trace in the results of the others."""
        if not self.sparse:
            rough = self._options.kernel_tolerance >= 1e-3  # then single precision serves the response
            return DenseSolver(rows, self._filling, np.float32 if rough else np.float64)
        from ..electrons.sparse import SparseSolver  # a dense run need not load it

        depths = replace(self.depths) if reference else self.depths
        thresholds = Thresholds(self.threshold if threshold is None else threshold, reference)
        return SparseSolver(rows, self._filling, thresholds, self._options.expansion_levels or 0, depths, self._budget)
