"""The electrons of a patch, diagonalised on one rank as if it were alone in space."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ellpack import Communicator, Partition, Vector

from ..electrons.dense import DenseBasis, DenseSolver
from ..electrons.interface import Filling
from ..geometry.patches import Patch
from ..geometry.share import Share
from ..ledger import Ledger
from ..machine import Numbering
from ..model.charge_space import ChargeSpace
from ..model.domain import Domain
from ..model.interactions import Interactions, Linearisation
from ..model.tight_binding import TightBinding
from ..model.workspace import Workspace
from .charges import ChargeSurface, Placement

_ACCURACY = 1e-3  # eV/Å, of the Coulomb sums; only differences are taken from a fragment


class Setting(NamedTuple):
    """What the whole box has at a fragment's variables."""

    n: np.ndarray
    slope: np.ndarray  # ∂E/∂n


class _FrozenEdge(Placement):
    """Where a bond is cut the variables stay as they are. The others keep their total charge, unless it is `open`."""

    def __init__(self, domain: Domain, edge: np.ndarray, open: bool) -> None:
        super().__init__(domain, Share(domain.atoms, domain.atoms.own), 0.0, Ledger())
        space = domain.space
        self.open, self.offset, self._free = open, np.zeros(space.size), ~edge[space.atom]
        self._even = (not open) * (self._free & space.is_charge) / self._free[: space.sites].sum()

    def with_total_charge(self, n: Vector) -> Vector:
        return n

    def neutral(self, change: Vector) -> Vector:
        return super().neutral(change * self._free)

    def residual(self, difference: Vector, miscount: float) -> Vector:
        return self.neutral(difference + self.offset)


class Fragment:
    """`variables` are its own among those `around` it. It may change the ones that are `owned`."""

    def __init__(self, whole: TightBinding, around: ChargeSpace, patch: Patch, thermal_energy: float) -> None:
        self.patch, self._thermal_energy, self.comm = patch, thermal_energy, Communicator()
        kinds = around.kinds[patch.atoms]
        self._model = model = whole.subset(kinds)
        self._domain = Domain(
            model.space(kinds), Numbering.counted(len(kinds), self.comm), Partition(model.orbitals, self.comm)
        )
        self.variables, self.owned = np.sort(around.variables_of(patch.atoms)[0]), patch.owned[self._domain.space.atom]
        self._workspace = Workspace(model, self._domain, _ACCURACY, None)

    def _basis(self, interactions: Interactions, electrons: float, mu: float | None = None) -> DenseBasis:
        filling = Filling(electrons, self._thermal_energy, self._model.channels, mu)
        return DenseSolver(self._domain.rows, filling, np.float32).at(interactions)

    def at(self, positions: np.ndarray, n: Vector) -> ChargeSurface:
        """At other positions, with the whole number of electrons that is nearest to what n holds."""
        model, structure = self._model, replace(self.patch.structure, positions=positions)
        placement, interactions = _FrozenEdge(self._domain, self.patch.edge, False), self._workspace.at(structure)
        electrons = min(max(round(model.electrons + placement.charge_part(n).sum()), 1), 2 * model.orbitals)
        return ChargeSurface(placement, structure, interactions, self._basis(interactions, electrons))

    def within(self, setting: Setting, solved: Setting, residual: np.ndarray, mu: float) -> ChargeSurface:
        """Inside a whole with this `setting`, and open to electrons at its μ.

        The whole has the `residual` where it was `solved`, nearby. What the fragment gets wrong of that is taken to be
        constant.
        """
        structure, interactions = self.patch.structure, self._workspace.at(self.patch.structure)
        placement = _FrozenEdge(self._domain, self.patch.edge, True)

        def surface(n: np.ndarray, slope: np.ndarray) -> ChargeSurface:
            basis, inside = (
                self._basis(interactions, self._model.electrons, mu),
                Linearisation(interactions, Vector(n, self.comm)),
            )
            basis.hamiltonian = basis.hamiltonians(self._domain.spread(slope - inside.slope))
            return ChargeSurface(placement, structure, interactions, basis)

        placement.offset = residual - surface(*solved).solve(Vector(solved.n, self.comm), np.nan).residual.local
        return surface(*setting)
