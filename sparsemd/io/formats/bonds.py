"""What the distances between a file's atoms give away: lengths in another unit, and hydrogen that was left out."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ...errors import InputError
from ...geometry.checks import checked_structure
from ...geometry.neighbours import find_pairs
from .atoms import LENGTH_UNITS, rescale
from .lines import FormatError

ADD_HYDROGEN = "Add the hydrogen atoms. If none are missing, convert the file to .xyz, which is taken as it is."
_SAMPLE = 1000  # atoms that are looked at, so that a large file costs no more than a small one
_REACH = 5.5  # Å, beyond the longest bond
_SHORTEST, _LONGEST = 0.7, 1.3  # a bond, in sums of the covalent radii
_SHORTEST_SINGLE = 0.88  # hydrogen has no multiple bonds
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_NONMETALS = (1, 5, 6, 7, 8, 9, 14, 15, 16, 17, 34, 35, 53)
_PAULING = 0.3  # Å, by which a bond shortens when its order grows e times


def check_length_unit(atoms: Atoms, unit: str) -> None:
    """Refuse atoms that were read in `unit` and have next to no bonds, while in another unit most of them do."""
    sample = _sample(atoms, atoms.positions)
    sample = sample[~np.isin(sample.numbers, _NOBLE_GASES)]
    if (sample.numbers == 1).all() or _bonded_share(sample) > 0.05:  # chains of hydrogen come in any spacing
        return
    for other in (other for other in LENGTH_UNITS if other != unit):
        scaled = sample.copy()
        rescale(scaled, LENGTH_UNITS[other] / LENGTH_UNITS[unit])
        cluster = Atoms(scaled.numbers, scaled.positions)  # the cell may have a unit of its own
        if _bonded_share(scaled) > 0.6 or _bonded_share(cluster) > 0.6:
            problem = f"In {unit} the atoms have no bonds of a usual length, and in {other} they do."
            raise FormatError(None, f"{problem} Set length_unit to {other}, or to {unit} if that is meant.")


def check_hydrogen(atoms: Atoms) -> None:
    """Refuse the bare skeleton of an organic molecule: no carbon has hydrogen, and over a third have room for it."""
    if 6 not in atoms.numbers:
        return
    sample = _sample(atoms[atoms.numbers > 0], atoms.positions[atoms.numbers == 6])
    inner = len(sample) if len(sample) < _SAMPLE else _SAMPLE // 2  # the outer atoms have lost their neighbours
    first, second, lengths, radii = _pairs(sample)
    bonds = (first < inner) & (sample.numbers[first] == 6) & (lengths < _LONGEST * radii)
    carbon, partners = first[bonds], sample.numbers[second[bonds]]
    if 1 in partners:
        return
    count = np.bincount(carbon)
    valence = np.bincount(carbon, np.exp((radii - lengths)[bonds] / _PAULING))
    on_metal = np.bincount(carbon, ~np.isin(partners, _NONMETALS)) > 0
    full = (count > 3) | on_metal | (valence > np.where(count == 1, 2.3, 3.4))  # a lone triple bond is CO or cyanide
    bound = np.bincount(carbon, lengths[bonds] < radii[bonds] + 0.1) > 0
    if 3 * (bound & ~full).sum() > bound.sum():
        raise FormatError(None, f"The carbon atoms have too few bonds, and no hydrogen. {ADD_HYDROGEN}")


def _sample(atoms: Atoms, around: np.ndarray) -> Atoms:
    """The cell, and the atoms nearest to the middle of the positions `around`, from the inside out."""
    chosen = np.arange(len(atoms))
    if len(atoms) >= _SAMPLE:
        chosen = np.argsort(np.linalg.norm(atoms.positions - np.median(around, axis=0), axis=1))[:_SAMPLE]
    return Atoms(atoms.numbers[chosen], atoms.positions[chosen], cell=atoms.cell, pbc=atoms.pbc)


def _pairs(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Neighbours both ways, their distances, and the sums of their radii. None in what will be refused anyway."""
    try:
        first, second, vectors = find_pairs(checked_structure(atoms), _REACH)
    except InputError:
        first, second, vectors = np.zeros(0, int), np.zeros(0, int), np.zeros((0, 3))
    radii = covalent_radii[atoms.numbers]
    return first, second, np.linalg.norm(vectors, axis=1), radii[first] + radii[second]


def _bonded_share(atoms: Atoms) -> float:
    """Of the atoms whose nearest neighbour is as far as a bond is long. A lone atom or dimer tells nothing."""
    first, second, lengths, radii = _pairs(atoms)
    if ((first < second) & (lengths < _LONGEST * radii)).sum() < 2:
        return 0.0
    nearest = np.full(len(atoms), np.inf)
    np.minimum.at(nearest, first, lengths / radii)
    shortest = np.where(atoms.numbers == 1, _SHORTEST_SINGLE, _SHORTEST)
    return float(np.mean((nearest > shortest) & (nearest < _LONGEST)))
