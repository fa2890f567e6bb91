"""The SCC-DFTB model: read-only parameters for some elements, and the totals of a system of them."""

from __future__ import annotations

import copy

import numpy as np
from ase.data import chemical_symbols

from ..errors import InputError
from ..geometry.structure import Structure
from .charge_space import ChargeSpace
from .gamma import Gamma
from .options import ModelOptions
from .slater_koster import TwoCentreTables
from .sources.choose import load_parameters
from .terms.repulsion import RepulsionTables


class TightBinding:
    """The model that the settings name, for so many atoms of each of the ascending atomic numbers.

    An atom's kind is the place of its number among those. The arrays are by kind. `begun_with` is the checksum of a
    run that goes on.
    """

    def __init__(self, numbers: np.ndarray, counts: np.ndarray, options: ModelOptions, begun_with: str = "") -> None:
        if not len(numbers) or numbers[0] < 1 or numbers[-1] >= len(chemical_symbols):
            raise InputError("The structure has no atoms, or atoms that are no element (X). Give each its symbol.")
        symbols = [chemical_symbols[number] for number in numbers]
        self.parameters = parameters = load_parameters(symbols, options, begun_with)
        self.notes, self.warnings, self.checksum = parameters.notes, parameters.warnings, parameters.checksum()
        self.resolved = parameters.resolved
        self._numbers, self.channels, self.gamma = numbers, 2 if options.spin else 1, Gamma(parameters)
        self.two_centre_tables, self.repulsion_tables = TwoCentreTables(parameters), RepulsionTables(parameters)
        self.dispersion = parameters.dispersion
        self.masses = np.array([element.mass for element in parameters.elements])
        self.reference_energies = np.array([element.reference_energy for element in parameters.elements], float)
        self.orbital_counts = self.two_centre_tables.sizes
        self._count(counts, options.charge)

        valence, room = self.electrons + options.charge, 2 * self.orbitals
        if not 0 <= self.electrons <= room:
            raise InputError(
                f"A charge of {options.charge:g} leaves {self.electrons:g} valence electrons in a basis that holds "
                f"{room}. Set charge between {valence - room:g} and {valence:g}."
            )

    def _count(self, counts: np.ndarray, charge: float) -> None:
        elements, self.counts = self.parameters.elements, counts
        self.atoms, self.orbitals, self.charge = int(counts.sum()), int(counts @ self.orbital_counts), charge
        self.sites = int(counts @ [one.shells if self.parameters.shell_resolved else 1 for one in elements])
        self.electrons = float((counts * [one.occupations.sum() for one in elements]).sum()) - charge

    def kinds(self, structure: Structure) -> np.ndarray:
        return np.searchsorted(self._numbers, structure.numbers)

    def space(self, kinds: np.ndarray) -> ChargeSpace:
        return ChargeSpace(self.parameters, kinds, self.channels == 2)

    def subset(self, kinds: np.ndarray) -> TightBinding:
        """The same model for these atoms alone, without a charge or dispersion, whose forces are weak and slow."""
        other = copy.copy(self)
        other.dispersion = None
        other._count(np.bincount(kinds, minlength=len(self._numbers)), 0.0)
        return other
