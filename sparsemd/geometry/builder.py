"""Boxes of liquid, and reactive mixtures made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..errors import InputError
from ..units import GRAMS_PER_CM3
from .checks import LARGEST_VOLUME, check_size, checked_structure
from .molecules import DENSITIES, isolated, liquid_volume, named_molecule
from .neighbours import find_pairs
from .packing import pack
from .structure import Structure

REACTIVE_SHARE = 0.12  # of the atoms: three swaps among seven molecules of nitromethane
_DENSEST = 0.4  # atoms/Å³; diamond has 0.18
_SHORTEST_BOND = 0.85  # times the sum of the covalent radii, after a swap


@dataclass(frozen=True)
class Component:
    """One kind of molecule in a box."""

    molecule: Structure
    masses: np.ndarray  # amu
    volume: float  # per molecule in the pure liquid, Å³
    charge: float = 0.0

    @classmethod
    def named(cls, name: str) -> Component:
        molecule = named_molecule(name)
        masses = Atoms(molecule.numbers).get_masses()
        return cls(molecule, masses, GRAMS_PER_CM3 * masses.sum() / DENSITIES[name])

    @classmethod
    def from_atoms(cls, atoms: Atoms, source: str, charge: float = 0.0) -> Component:
        molecule = isolated(checked_structure(atoms, source), source)
        return cls(molecule, atoms.get_masses(), liquid_volume(molecule), charge)


def build_box(
    components: Sequence[Component],
    counts: Sequence[int],
    density: float | None = None,
    seed: int = 0,
    reactive: float = 0.0,
) -> Atoms:
    """A cubic box at `density` in g/cm³; by default the pure liquids' volumes add up. It states its charge, if any.

    The share `reactive` of the atoms then swap places, in pairs of different elements.
    """
    total = sum(count * len(part.molecule) for part, count in zip(components, counts, strict=True))
    check_size(total, True, "The box")
    masses = np.concatenate([np.tile(part.masses, count) for part, count in zip(components, counts, strict=True)])
    volume = sum(count * part.volume for part, count in zip(components, counts, strict=True))
    if density is not None:
        volume = GRAMS_PER_CM3 * float(masses.sum()) / density
    if not total / _DENSEST < volume < LARGEST_VOLUME:
        raise InputError(
            f"The density {density} is too {'low' if volume >= LARGEST_VOLUME else 'high'} for this box. "
            "Give it in g/cm³: water has 1.0."
        )
    rng = np.random.default_rng(seed)
    box = pack([part.molecule for part in components], counts, volume ** (1 / 3), rng)
    if reactive:
        order = _swaps(box.numbers, max(1, round(reactive * total / 2)), rng)
        box, masses = Structure(box.numbers[order], box.positions, box.cell), masses[order]
        _ease(box, np.flatnonzero(order != np.arange(total)))
    atoms = Atoms(box.numbers, box.positions, cell=box.cell, pbc=True)
    if (masses != atoms.get_masses()).any():
        atoms.set_masses(masses)
    if charge := round(sum(count * part.charge for part, count in zip(components, counts, strict=True)), 9):
        atoms.info["charge"] = charge
    return atoms


def _swaps(numbers: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """A permutation that exchanges `count` random pairs of atoms of different elements, or as many as there are."""
    order, waiting = np.arange(len(numbers)), list[int]()  # the waiting atoms are all of one element
    for atom in rng.permutation(len(numbers)):
        if not waiting or numbers[atom] == numbers[waiting[-1]]:
            waiting.append(atom)
            continue
        partner = waiting.pop()
        order[atom], order[partner] = partner, atom
        count -= 1
        if not count:
            break
    if len(waiting) == len(numbers):
        raise InputError("A reactive mixture needs atoms of two elements to swap. Add another molecule.")
    return order


def _ease(box: Structure, swapped: np.ndarray) -> None:
    """Make room around the swapped atoms: a carbon in a hydrogen's place would start with several eV."""
    radii = _SHORTEST_BOND * covalent_radii[box.numbers]
    first, second, vectors = find_pairs(box, 2 * radii.max() + 1.0, swapped)
    least, shifts = radii[first] + radii[second], np.zeros_like(box.positions)
    for _ in range(20):
        now = vectors + shifts[second] - shifts[first]
        push = 0.3 * np.maximum(least / np.linalg.norm(now, axis=1) - 1, 0)[:, None] * now
        np.add.at(shifts, first, -push)
    box.positions[:] += shifts
