"""The electrons of a patch, diagonalised on one rank as if it were alone in space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ellpack import Communicator, Partition

from ..electrons.dense import DenseBasis, DenseSolver
from ..electrons.interface import Filling, Rows
from ..geometry.neighbours import Domain
from ..geometry.patches import Patch
from ..ledger import Ledger
from ..model.charge_space import ranges
from ..model.tight_binding import TightBinding
from .charges import ChargeSolution, ChargeSurface, Placement

_ACCURACY = 1e-3  # eV/Å, of the Coulomb sums; only differences are taken from a fragment
_STRAY_ELECTRONS = 0.05  # more than this, gained by a whole patch, have come from afar and are sent back


class _FrozenEdge(Placement):
    """Where a bond is cut the variables stay as they are, and the others keep their total charge."""

    def __init__(self, model: TightBinding, edge: np.ndarray, comm: Communicator) -> None:
        super().__init__(model.space, model.orbital_counts, np.arange(len(edge)), comm, Ledger())
        self._free = ~edge[model.space.atom]
        self._even = (self._free & model.space.is_charge) / self._free[: model.space.sites].sum()
        self.offset = np.zeros(model.space.size)

    def with_total_charge(self, n: np.ndarray) -> np.ndarray:
        return n

    def neutral(self, change: np.ndarray) -> np.ndarray:
        return super().neutral(change * self._free)

    def residual(self, difference: np.ndarray) -> np.ndarray:
        return self.neutral(difference + self.offset)


class Fragment:
    """`variables` are the places of its own in the x of the whole, and `owned` marks those that it may change there."""

    def __init__(self, whole: TightBinding, patch: Patch, thermal_energy: float) -> None:
        self.patch, self._thermal_energy, alone = patch, thermal_energy, Communicator()
        self._model = model = whole.subset(patch.atoms)
        self.variables, self.owned = np.sort(whole.space.variables_of(patch.atoms)[0]), patch.owned[model.space.atom]
        self._orbitals = ranges(whole.two_centre_tables.first_orbitals[patch.atoms], model.orbital_counts)
        self._rows = Rows(np.arange(len(self._orbitals)), Partition(len(self._orbitals), alone))
        self._placement = placement = _FrozenEdge(model, patch.edge, alone)
        self._workspace = model.workspace(patch.structure, Domain(alone, placement.owned, placement.owned), _ACCURACY)

    def _surface(self, positions: np.ndarray, electrons: float) -> tuple[ChargeSurface, DenseBasis]:
        structure = replace(self.patch.structure, positions=positions)
        interactions = self._workspace.at(structure)
        basis = DenseSolver(self._rows, self._filling(electrons), np.float32).at(interactions)
        return ChargeSurface(self._placement, structure, interactions, basis), basis

    def _filling(self, electrons: float) -> Filling:
        return Filling(min(max(electrons, 1e-6), 2 * len(self._orbitals)), self._thermal_energy, self._model.channels)

    def at(self, positions: np.ndarray, n: np.ndarray) -> ChargeSurface:
        """At other positions, with the whole number of electrons that is nearest to what n holds."""
        return self._surface(positions, round(self._model.electrons + n[: self._model.space.sites].sum()))[0]

    def within(self, solution: ChargeSolution) -> ChargeSurface:
        """With the potential and the residual that the whole has at its n, and the electrons that its μ gives."""
        space, n, residual = self._model.space, solution.x[self.variables], solution.residual[self.variables]
        surface, basis = self._surface(self.patch.structure.positions, self._model.electrons)
        potential = solution.potential[:, self._orbitals]
        outside = potential - surface.interactions.linearise(n)[1]
        q = space.from_populations(basis.populations_at(potential, solution.chemical_potential))
        self._placement.offset = n + residual - q
        gained = residual[: space.sites].sum()
        electrons = self._model.electrons + q[: space.sites].sum() - gained * (abs(gained) > _STRAY_ELECTRONS)
        basis.filling, basis.hamiltonian = self._filling(electrons), basis.hamiltonians(outside)
        return surface
