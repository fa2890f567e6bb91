"""The SCC-DFTB model: read-only parameters for some atoms, and the caches that carry it from step to step."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.data import chemical_symbols

from ..errors import InputError
from ..geometry.neighbours import Domain, NeighbourList
from ..geometry.structure import Structure
from ..indices import ranges
from .charge_space import ChargeSpace
from .ewald import plan_split
from .gamma import Gamma
from .interactions import Interactions
from .options import ModelOptions
from .slater_koster import TwoCentreIntegrals, TwoCentreTables
from .sources.choose import load_parameters
from .terms.base import Term
from .terms.coulomb_direct import CoulombDirect
from .terms.coulomb_pairs import CoulombPairs, CoulombTables
from .terms.repulsion import Repulsion, RepulsionTables
from .terms.spin import Spin
from .terms.third_order import ThirdOrder, ThirdOrderTables

if TYPE_CHECKING:
    from .terms.coulomb_mesh import Mesh


class TightBinding:
    """The model that the settings name, resolved for these atoms. Orbitals are numbered atom by atom."""

    def __init__(self, numbers: np.ndarray, options: ModelOptions) -> None:
        present, kinds = np.unique(numbers, return_inverse=True)
        if not len(present) or present[0] < 1 or present[-1] >= len(chemical_symbols):
            raise InputError("The structure has no atoms, or atoms that are no element (X). Give each its symbol.")
        self.parameters = parameters = load_parameters([chemical_symbols[number] for number in present], options)
        self.notes, self.warnings, self.checksum = parameters.notes, parameters.warnings, parameters.checksum()
        self.resolved: dict[str, Any] = {
            "third_order": parameters.third_order,
            "damping_exponent": parameters.damping_exponent,
            "shell_resolved": parameters.shell_resolved,
            **parameters.tables,
        }
        self.gamma = Gamma(parameters)
        self._take_atoms(kinds, options.charge, options.spin)

        valence, room = float(self.space.neutral.sum()), 2 * int(self.orbital_counts.sum())
        if not 0 < self.electrons <= room:
            raise InputError(
                f"A charge of {options.charge:g} leaves {self.electrons:g} valence electrons in a basis that holds "
                f"{room}. Set charge to at least {valence - room:g} and below {valence:g}."
            )

    def _take_atoms(self, kinds: np.ndarray, charge: float, spin: bool) -> None:
        parameters, self.kinds = self.parameters, kinds
        self.masses = np.array([element.mass for element in parameters.elements])[kinds]
        self.orbital_counts = np.array([element.shells**2 for element in parameters.elements])[kinds]
        self.reference_energy = float(np.take([e.reference_energy for e in parameters.elements], kinds).sum())
        self.space = ChargeSpace(parameters, kinds, charge, spin)
        self.channels, self.electrons = self.space.channels, float(self.space.neutral.sum()) - charge
        self.two_centre_tables = TwoCentreTables(parameters, kinds, self.space.orbital_energies)
        self.repulsion_tables = RepulsionTables(parameters, kinds)

    def subset(self, atoms: np.ndarray) -> TightBinding:
        """The same model for some of the atoms, without a charge."""
        other = copy.copy(self)
        other._take_atoms(self.kinds[atoms], 0.0, self.channels == 2)
        return other

    def workspace(
        self, structure: Structure, domain: Domain, accuracy: float, mesh_cell: np.ndarray | None = None
    ) -> Workspace:
        """Caches for geometries like `structure`, with Coulomb forces good to `accuracy` in eV/Å.

        The mesh is chosen once, for `mesh_cell` or else the structure's cell, so the energy is smooth in the cell.
        """
        cell = structure.cell if mesh_cell is None or structure.cell is None else mesh_cell
        return Workspace(self, domain, accuracy, cell)


class Workspace:
    """One rank's neighbour lists, tables and mesh. A new one gives the same results as a used one, bit for bit."""

    def __init__(self, model: TightBinding, domain: Domain, accuracy: float, cell: np.ndarray | None) -> None:
        space, gamma, owned = model.space, model.gamma, np.asarray(domain.owned, np.int64)
        self._model, self._domain = model, replace(domain, owned=owned)
        self.split = split = plan_split(gamma, space.atoms, space.sites, cell, accuracy)
        sites = ranges(np.searchsorted(space.site_atom, owned), np.bincount(space.site_atom)[owned])
        mine = np.bincount(sites, minlength=space.sites)

        self._two_centre_list = NeighbourList(model.two_centre_tables.cutoffs, domain.row_atoms, kinds=model.kinds)
        self._repulsion_list = NeighbourList(model.repulsion_tables.cutoffs, owned, half=True, kinds=model.kinds)
        self._site_list = NeighbourList(split.cutoff, sites, half=True, point_atoms=space.site_atom)
        self._coulomb = CoulombTables(gamma, space, split, mine)
        self._third_order = (
            None if gamma.third is None else ThirdOrderTables(gamma.third, gamma.derivatives, space, split, mine)
        )
        self._spin = Spin(model.parameters, model.kinds, space, owned) if space.channels == 2 else None
        self._mesh: Mesh | None = None

    def at(self, structure: Structure) -> Interactions:
        """The model at one geometry. The result stays valid after later calls."""
        model = self._model
        if len(structure) != model.space.atoms or (structure.cell is None) != (self.split.reduction is None):
            raise ValueError("A workspace serves one set of atoms, either in a cell or as a cluster.")
        two_centre = TwoCentreIntegrals(model.two_centre_tables, self._two_centre_list.at(structure))
        return Interactions(model.space, two_centre, self._terms(structure), model.reference_energy, self._domain.comm)

    def _terms(self, structure: Structure) -> list[Term]:
        sites = self._site_list.at(structure)
        terms = [
            Repulsion(self._model.repulsion_tables, self._repulsion_list.at(structure)),
            CoulombPairs(self._coulomb, sites),
            self._smooth_coulomb(structure),
        ]
        if self._third_order is not None:
            terms.append(ThirdOrder(self._third_order, sites))
        if self._spin is not None:
            terms.append(self._spin)
        return terms

    def _smooth_coulomb(self, structure: Structure) -> Term:
        if structure.cell is None:
            return CoulombDirect(self._model.space, structure.positions, self._domain.owned)
        from .terms.coulomb_mesh import CoulombMesh, Mesh  # clusters need not wait for SciPy's FFT to load

        if self._mesh is None or not (self._mesh.cell == structure.cell).all():
            self._mesh = Mesh(self.split, structure.cell)
        return CoulombMesh(self._model.space, self._mesh, structure.positions, self._domain)
