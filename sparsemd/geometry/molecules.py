"""Single molecules: the built-in ones, and what the geometry of any molecule tells about it."""

from __future__ import annotations

import math

import numpy as np
from ase.data import covalent_radii, vdw_radii
from ase.symbols import symbols2numbers

from ..errors import InputError
from .neighbours import find_pairs
from .structure import Structure

_BOND_FACTOR = 1.25  # times the sum of the covalent radii
_BOND_OVERLAP = 5.9  # Å³ that the van der Waals spheres of two bonded atoms share
_FILLING = 0.55  # share of a typical liquid's volume that lies inside those spheres

# Name: the liquid's density in g/cm³ (methane's at its boiling point), and the minimum of the chno model in Å
# fmt: off
_LIQUIDS = {
    "water": (0.997, "OH2", [(0, 0, 0), (0, 0.7592, -0.5921), (0, -0.7592, -0.5921)]),
    "nitromethane": (1.137, "CNO2H3", [
        (0, 0, 0), (0.1193, 1.4675, 0), (0.1698, 2.0128, -1.0596), (0.1698, 2.0128, 1.0596),
        (1.0005, -0.4171, 0), (-0.5255, -0.3001, 0.8952), (-0.5255, -0.3001, -0.8952),
    ]),
    "methane": (0.422, "CH4", [
        (0, 0, 0), (0.6243, 0.6243, 0.6243), (-0.6243, -0.6243, 0.6243), (0.6243, -0.6243, -0.6243),
        (-0.6243, 0.6243, -0.6243),
    ]),
    "acrylonitrile": (0.81, "C3NH3", [
        (0, 0, 0), (0.6908, 1.1326, 0), (0.1605, 2.4432, 0), (-0.2317, 3.5257, 0),
        (-1.0781, -0.0254, 0), (0.4865, -0.9611, 0), (1.7747, 1.093, 0),
    ]),
}
# fmt: on
DENSITIES = {name: entry[0] for name, entry in _LIQUIDS.items()}


def named_molecule(name: str) -> Structure:
    """One of the molecules in DENSITIES."""
    _, formula, positions = _LIQUIDS[name]
    return Structure(np.array(symbols2numbers(formula), np.int64), np.array(positions, float), None)


def covalent_bonds(structure: Structure, longest: float = math.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Atoms i, j and the vectors between them, of all bonds in both directions, sorted by i and then j."""
    radii = _BOND_FACTOR * covalent_radii[structure.numbers]
    first, second, vectors = find_pairs(structure, min(2 * radii.max(initial=1), longest))
    bonded = np.flatnonzero(np.einsum("px,px->p", vectors, vectors) < (radii[first] + radii[second]) ** 2)
    bonded = bonded[np.argsort(first[bonded] * len(structure) + second[bonded], kind="stable")]
    return first[bonded], second[bonded], vectors[bonded]


def isolated(structure: Structure, source: str) -> Structure:
    """The molecule without its cell, made whole if the cell's boundary cuts it."""
    if structure.cell is None:
        return structure
    first, second, vectors = covalent_bonds(structure)
    rows = np.searchsorted(first, np.arange(len(structure) + 1))
    positions, reached = np.full((len(structure), 3), np.nan), [0]
    positions[0] = 0
    for atom in reached:
        for bond in range(rows[atom], rows[atom + 1]):
            if np.isnan(positions[second[bond], 0]):
                positions[second[bond]] = positions[atom] + vectors[bond]
                reached.append(second[bond])
    if len(reached) < len(structure) or not np.allclose(positions[second] - positions[first], vectors, atol=1e-3):
        raise InputError(
            f"{source} is periodic and holds more than one molecule, or a solid. Give a file with one molecule; "
            "the setting repeat enlarges a whole box."
        )
    return Structure(structure.numbers, positions, None)


def contact_radii(numbers: np.ndarray) -> np.ndarray:
    """Van der Waals radii, Å; 2 Å where ASE has none."""
    radii = np.full(len(covalent_radii), np.nan)
    radii[: len(vdw_radii)] = vdw_radii
    return np.nan_to_num(radii[numbers], nan=2.0)


def liquid_volume(molecule: Structure) -> float:
    """A rough estimate of the volume per molecule in the liquid, Å³."""
    spheres = 4 / 3 * math.pi * (contact_radii(molecule.numbers) ** 3).sum()
    return max(spheres - _BOND_OVERLAP * len(covalent_bonds(molecule)[0]) / 2, spheres / 2) / _FILLING
