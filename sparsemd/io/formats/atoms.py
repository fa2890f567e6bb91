"""From a file's labels and numbers to atoms, with the settings that say what a file leaves open."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ...elements import NO_ATOM, number_of, symbol
from ...units import ASE_VELOCITY, BOHR, ISOTOPES, VELOCITY_UNITS
from .lines import FormatError, Line

LOG = logging.getLogger("sparsemd")
LENGTH_UNITS = {"angstrom": 1.0, "bohr": BOHR, "nm": 10.0}  # in Å
LENGTH_UNIT = "length_unit"  # in `info`, a reader names the unit that the file states and that it has converted from
CHARGE_NAMES = r"(?:(?:total|tot|net|formal|molecular|mol|system)[ _-]?)?charge|chrg|chg"
MULTIPLICITY_NAMES = r"(?:spin[ _-]?)?(?:multiplicity|multip|multi|mult)"
MASS_SLACK = 4.5  # amu, by which an isotope may differ from the usual mass
_COLDEST, _HOTTEST = 10, 20_000  # K. Å/fs and Å/ps are a factor of a million apart, so only one can fit


class Maker(NamedTuple):
    elements: tuple[str, ...] = ()
    velocity_unit: str | None = None
    length_unit: str | None = None
    cell_given: bool = False

    def atoms(self, rows: list[Line], positions: np.ndarray, labels: list[str], types: Sequence[str] = ()) -> Atoms:
        """Each row's label tells its element, or is empty. `elements` refers to `types`, numbers or RESIDUE:NAME."""
        kinds = list(zip(types or labels, labels, strict=True))
        symbols = self._symbols(list(dict.fromkeys(kinds)))
        if unknown := [kind for kind, found in symbols.items() if not found]:
            names = sorted((label or name)[:40] for name, label in unknown[:20])
            example = "1=O 2=H, by the types' numbers" if unknown[0][0].isdecimal() else f"{unknown[0][0][:20]}=C"
            cure = f"Give the setting elements, as in --elements {example}."
            line = rows[kinds.index(unknown[0])].number
            raise FormatError(line, f"Nothing tells for certain the element of `{'`, `'.join(names)}`. {cure}")
        if massless := {name for (name, _), found in symbols.items() if found == NO_ATOM}:
            LOG.info(f"Leaving out the massless sites {', '.join(sorted(massless))}.")
        atoms = Atoms([number_of(symbols[kind]) for kind in kinds], positions)
        if ISOTOPES.keys() & symbols.values():
            atoms.set_masses([ISOTOPES.get(symbols[kind]) for kind in kinds])
        return atoms

    def _symbols(self, kinds: list[tuple[str, str]]) -> dict[tuple[str, str], str]:
        names = {kind: [name.upper() for name in (kind[0], kind[0].partition(":")[2], kind[1])] for kind in kinds}
        given = {name.upper(): value for name, _, value in (entry.rpartition("=") for entry in self.elements)}
        if "" in given:  # a plain list: by the types' numbers, or else in the order in which they first appear
            types = list(dict.fromkeys(name for name, *_ in names.values()))
            by_order = len(types) == len(self.elements) and not all(map(str.isdecimal, types))
            given = {types[at] if by_order else str(at + 1): value for at, value in enumerate(self.elements)}
            if not given.keys() >= set(types):
                found = f"the file's types are {' '.join(types)[:200]}. List one for each, or write NAME=ELEMENT."
                raise FormatError(None, f"The setting elements has {len(self.elements)} entries, but {found}")
        elif strays := given.keys() - set().union(*names.values()):
            raise FormatError(None, f"The setting elements names {min(strays)}, but no atom is called so. Correct it.")
        return {kind: next(filter(None, map(given.get, names[kind])), symbol(kind[1])) for kind in kinds}

    def set_velocities(self, atoms: Atoms, values: np.ndarray, unit: str | None) -> None:
        """Without a `unit` from the file, the temperature must tell whether it is Å/fs or Å/ps."""
        if not values.any():
            return
        unit = self.velocity_unit or unit
        if unit is None:
            atoms.set_velocities(values / ASE_VELOCITY)
            heat = {"A/fs": atoms.get_temperature(), "A/ps": atoms.get_temperature() / 1e6}
            meaning = "The velocities have no unit, and mean " + " or ".join(f"{heat[u]:.4g} K in {u}" for u in heat)
            unit = next((unit for unit in heat if _COLDEST <= heat[unit] <= _HOTTEST), None)
            if unit is None:
                raise FormatError(None, f"{meaning}. Set velocity_unit.")
            LOG.info(f"{meaning}. Taking {unit}; for another, set velocity_unit.")
        atoms.set_velocities(values * VELOCITY_UNITS[unit] / ASE_VELOCITY)


def set_isotopes(atoms: Atoms, masses: np.ndarray) -> None:
    """From masses or mass numbers. Where they are not positive, or the usual ones rounded, the atoms keep theirs."""
    usual = atoms.get_masses()
    for mass in ISOTOPES.values():
        masses = np.where((atoms.numbers == 1) & (masses == round(mass)), mass, masses)
    stated = (masses > 0) & (abs(masses - usual) > 0.02)
    if stated.any():
        atoms.set_masses(np.where(stated, masses, usual))


def set_charges(atoms: Atoms, charges: np.ndarray) -> None:
    """The atoms' partial charges, whose sum stands for the total unless that is stated too."""
    if charges.any():
        atoms.set_initial_charges(charges.ravel())


def sum_formal_charges(atoms: Atoms) -> None:
    """Replace the atoms' initial charges, which are whole, by the total."""
    if (charges := atoms.arrays.pop("initial_charges")).any():
        atoms.info["charge"] = float(charges.sum())


def rescale(atoms: Atoms, factor: float) -> None:
    """Multiply all lengths, those of fixed atoms too."""
    atoms.positions *= factor
    atoms.cell = atoms.cell.array * factor


def set_cell(atoms: Atoms, cell: np.ndarray, fractional: bool = False) -> None:
    """Make `atoms` periodic. Their positions may so far be `fractional`."""
    atoms.cell, atoms.pbc = cell, True
    if fractional:
        atoms.positions = atoms.positions @ cell


def hold_still(atoms: Atoms, movable: np.ndarray, along_cell: bool) -> None:
    """Constrain what is not `movable`, (atoms, 3): along the cell vectors, or else along x, y and z."""
    for fixed in np.unique(~movable[~movable.all(axis=1)], axis=0):
        from ase.constraints import FixAtoms, FixCartesian, FixScaled

        chosen, partly = np.flatnonzero((~movable == fixed).all(axis=1)), FixScaled if along_cell else FixCartesian
        atoms.constraints.append(FixAtoms(chosen) if fixed.all() else partly(chosen, fixed))
