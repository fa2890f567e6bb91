"""Chooses between diagonalisation and the Fermi expansion for a tight-binding model, and makes that solver."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ellpack import Communicator, Partition

from ..electrons.budget import MemoryBudget
from ..electrons.choice import AMBIGUOUS_ORBITALS, DENSE_WITH_KPOINTS, DenseIsFaster, Race
from ..electrons.dense import DenseSolver
from ..electrons.interface import Filling, Solver
from ..electrons.kpoints import GAMMA, KPoints
from ..electrons.schedule import Depths
from ..electrons.thresholds import Thresholds
from ..errors import InputError
from ..model.tight_binding import TightBinding
from ..units import BOLTZMANN
from .accuracy import Accuracy

_LARGEST_SUPERCELL = 30_000  # orbitals, of a small cell. One that needs more is a metal, and fills the matrices


@dataclass(frozen=True)
class SolverOptions:
    solver: str
    accuracy: Accuracy
    expansion_levels: int | None
    electronic_temperature: float
    memory_limit: float | None
    kernel_tolerance: float  # how exact the response must be


def may_be_sparse(options: SolverOptions, orbitals: int, kpoints: KPoints) -> bool:
    """Whether the sparse solver is asked for, or is at least worth a trial."""
    if options.solver != "auto":
        return options.solver == "sparse"
    return options.accuracy.start > 0 and orbitals > (AMBIGUOUS_ORBITALS[0] if kpoints == GAMMA else DENSE_WITH_KPOINTS)


class SolverChoice:
    """A solver that fits in memory. One that is `on_trial` is sparse until `settle` has seen its cost."""

    def __init__(
        self,
        model: TightBinding,
        options: SolverOptions,
        kpoints: KPoints,
        threshold: float,
        depths: Depths,
        comm: Communicator,
    ) -> None:
        self.kpoints, self.depths, self.threshold = kpoints, depths, threshold
        self._options, self._comm, self._orbitals = options, comm, model.orbitals
        self._filling = Filling(model.electrons, BOLTZMANN * options.electronic_temperature, model.channels)
        self._budget = MemoryBudget(comm, options.memory_limit, model.atoms, model.channels)
        self._take(sparse=may_be_sparse(options, self._orbitals, kpoints))
        self.on_trial = self.sparse and options.solver == "auto" and self._orbitals < AMBIGUOUS_ORBITALS[1]

    def _take(self, sparse: bool) -> None:
        self.sparse, self.name = sparse, "sparse" if sparse else "dense"
        is_small = self._orbitals <= DENSE_WITH_KPOINTS
        if sparse and is_small and self._orbitals * self.kpoints.copies > _LARGEST_SUPERCELL:
            raise InputError(
                f"For {self.kpoints} k-points, the sparse solver would take {self.kpoints.copies:,} copies of this "
                "small cell. Set solver to auto or dense, or set kpoints to a coarser mesh."
            )
        self._budget.check_ahead(self._orbitals, self.truncation if sparse else None, self.kpoints.copies)

    def with_kpoints(self, kpoints: KPoints) -> SolverChoice:
        """The same solver on another mesh. Its work leaves no trace in the results of this one."""
        other = copy.copy(self)
        other.kpoints, other.depths = kpoints, replace(self.depths)
        if kpoints.copies > self.kpoints.copies:
            other._take(self.sparse)
        return other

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

    def make(self, rows: Partition, threshold: float | None = None, reference: bool = False) -> Solver:
        """The solver, or one for another `threshold`. A `reference` leaves no trace in the results of the others."""
        if not self.sparse:
            rough = self._options.kernel_tolerance >= 1e-3  # then single precision serves the response
            return DenseSolver(rows, self._filling, np.float32 if rough else np.float64, self.kpoints)
        from ..electrons.sparse import SparseMatrices, SparseSolver  # a dense run need not load them
        from ..electrons.supercell import SupercellSolver

        depths = replace(self.depths) if reference else self.depths
        thresholds = Thresholds(self.threshold if threshold is None else threshold, reference)
        filling = replace(self._filling, electrons=self.kpoints.copies * self._filling.electrons)

        def sparse(rows: Partition) -> Solver:
            return SparseSolver(rows, filling, thresholds, self._options.expansion_levels or 0, depths, self._budget)

        if self.kpoints == GAMMA:
            return sparse(rows)
        return SupercellSolver(rows, self.kpoints, SparseMatrices(rows, thresholds), sparse)
