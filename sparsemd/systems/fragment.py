"""The electrons of a patch, diagonalised on one rank as if it were alone in space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ellpack import Communicator, Partition

from ..electrons.dense import DenseBasis, DenseSolver
from ..electrons.interface import Filling, Rows
from ..geometry.neighbours import Domain
from ..geometry.patches import Patch
from ..indices import ranges
from ..ledger import Ledger
from ..model.interactions import Interactions
from ..model.tight_binding import TightBinding
from .charges import ChargeSolution, ChargeSurface, Placement

_ACCURACY = 1e-3  # eV/Å, of the Coulomb sums; only differences are taken from a fragment


class _FrozenEdge(Placement):
    """Where a bond is cut the variables stay as they are. The others keep their total charge, unless it is `open`."""

    def __init__(self, model: TightBinding, edge: np.ndarray, comm: Communicator, open: bool) -> None:
        super().__init__(model.space, model.orbital_counts, np.arange(len(edge)), comm, Ledger())
        self.open, self.offset, self._free = open, np.zeros(model.space.size), ~edge[model.space.atom]
        self._even = (not open) * (self._free & model.space.is_charge) / self._free[: model.space.sites].sum()

    def with_total_charge(self, n: np.ndarray) -> np.ndarray:
        return n

    def neutral(self, change: np.ndarray) -> np.ndarray:
        return super().neutral(change * self._free)

    def residual(self, difference: np.ndarray) -> np.ndarray:
        return self.neutral(difference + self.offset)


class Fragment:
    """`variables` are the places of its own in the x of the whole, and `owned` marks those that it may change there."""

    def __init__(self, whole: TightBinding, patch: Patch, thermal_energy: float) -> None:
        self.patch, self._thermal_energy, self._comm = patch, thermal_energy, Communicator()
        self._model = model = whole.subset(patch.atoms)
        self.variables, self.owned = np.sort(whole.space.variables_of(patch.atoms)[0]), patch.owned[model.space.atom]
        self._orbitals = ranges(whole.two_centre_tables.first_orbitals[patch.atoms], model.orbital_counts)
        self._rows = Rows(np.arange(len(self._orbitals)), Partition(len(self._orbitals), self._comm))
        atoms = np.arange(len(patch.atoms))
        self._workspace = model.workspace(patch.structure, Domain(self._comm, atoms, atoms), _ACCURACY)

    def _basis(self, interactions: Interactions, electrons: float, mu: float | None = None) -> DenseBasis:
        filling = Filling(electrons, self._thermal_energy, self._model.channels, mu)
        return DenseSolver(self._rows, filling, np.float32).at(interactions)

    def at(self, positions: np.ndarray, n: np.ndarray) -> ChargeSurface:
        """At other positions, with the whole number of electrons that is nearest to what n holds."""
        model, structure = self._model, replace(self.patch.structure, positions=positions)
        electrons = min(max(round(model.electrons + n[: model.space.sites].sum()), 1), 2 * len(self._orbitals))
        placement, interactions = _FrozenEdge(model, self.patch.edge, self._comm, False), self._workspace.at(structure)
        return ChargeSurface(placement, structure, interactions, self._basis(interactions, electrons))

    def within(self, solution: ChargeSolution, n: np.ndarray, potential: np.ndarray) -> ChargeSurface:
        """Inside a whole that has this n and this potential, and open to electrons at its μ.

        What the fragment gets wrong of the residual of `solution`, which is near that n, is taken to be constant.
        """
        structure, interactions = self.patch.structure, self._workspace.at(self.patch.structure)
        placement = _FrozenEdge(self._model, self.patch.edge, self._comm, True)

        def surface(n: np.ndarray, potential: np.ndarray) -> ChargeSurface:
            basis = self._basis(interactions, self._model.electrons, solution.chemical_potential)
            outside = potential[:, self._orbitals] - interactions.linearise(n[self.variables])[1]
            basis.hamiltonian = basis.hamiltonians(outside)
            return ChargeSurface(placement, structure, interactions, basis)

        alone = surface(solution.x, solution.potential).solve(solution.x[self.variables], np.nan)
        placement.offset = solution.residual[self.variables] - alone.residual
        return surface(n, potential)
