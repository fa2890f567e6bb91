"""The ASE calculator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

import ellpack

from .dynamics.single_point import GroundStates, Start
from .errors import InputError
from .geometry.checks import checked_structure
from .geometry.structure import Structure
from .io.settings_file import make_settings

_REMESH_STRAIN = 0.15  # within this, one Coulomb mesh serves, and the energy is smooth in the cell


class SparseMD(Calculator):
    """Self-consistent free energy, forces and more, for any settings of the command line as keywords.

    Each call starts from the last one's charges. "energy" and "free_energy" are both the free energy, of which the
    forces are the derivative. Under mpirun, every rank must make the same calls.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "charges", "magmom", "magmoms", "dipole"]

    def __init__(self, atoms: Atoms | None = None, **settings: Any) -> None:
        self._states: GroundStates | None = None
        self._first: Structure | None = None
        super().__init__(atoms=atoms)
        self.set(**settings)

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings. Returns those that differ from before."""
        settings = make_settings({**self.parameters, **changes})
        if settings.structure is not None or settings.cell is not None or settings.repeat != (1, 1, 1):
            raise InputError("A calculator takes no structure, cell or repeat. Change the Atoms object instead.")
        self._settings, changed = settings, super().set(**changes)
        if changed:
            self.results, self._states = {}, None
        return changed

    def _same_system(self, structure: Structure, system_changes: Sequence[str]) -> bool:
        first = self._first
        if first is None or not np.array_equal(first.numbers, structure.numbers) or "initial_magmoms" in system_changes:
            return False
        if first.cell is None or structure.cell is None:
            return first.cell is structure.cell
        return bool(abs(np.linalg.solve(first.cell, structure.cell) - np.eye(3)).max() < _REMESH_STRAIN)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        structure = checked_structure(self.atoms)
        if "stress" in properties and structure.cell is None:
            raise PropertyNotImplementedError("A cluster has no stress. Give the atoms a periodic cell.")
        states, self._states, self.results = self._states, None, {}  # a failure leaves nothing to start from
        if states is None or not self._same_system(structure, system_changes):
            states = GroundStates(structure, Start.of(self.atoms), self._settings, ellpack.world())
            self._first = structure
        result, self._states = ellpack.world().broadcast(states.at(structure)), states
        magmoms = np.zeros(len(structure)) if result.magmoms is None else result.magmoms
        self.results = {
            "energy": result.energy,
            "free_energy": result.energy,
            "forces": result.forces,
            "charges": result.charges,
            "magmom": float(magmoms.sum()),
            "magmoms": magmoms,
            "dipole": result.dipole,
        }
        self.scf_iterations = result.scf_iterations
        if result.stress is not None:
            self.results["stress"] = result.stress.ravel()[[0, 4, 8, 5, 2, 1]]
