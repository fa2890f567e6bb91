"""What a structure must satisfy before anything is computed for it. All checks are O(N log N)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from ase.data import chemical_symbols

from ..errors import InputError
from ..units import ASE_VELOCITY
from .cell import reduction
from .neighbours import find_pairs
from .structure import Structure

if TYPE_CHECKING:
    from ase import Atoms

MOST_ATOMS = 20_000_000  # rank 0 reads and writes them all
MOST_ATOMS_OF_A_RANK = 5_000_000  # its lists have 32-bit indices
MOST_CLUSTER_ATOMS = 50_000  # their Coulomb sum is direct, and so O(N²)
LARGEST_VOLUME = 1e9  # Å³; the Coulomb mesh fills the cell, vacuum too
LONGEST_EDGE = 1e5  # Å, and so the mesh has a limit along each edge too
DENSEST = 3  # atoms in an Å³, where diamond has 0.18; the neighbour lists grow with it
CLOSEST = 0.4  # Å, about half of the shortest bond
FASTEST = 1000.0  # Å/fs
FARTHEST = 1e8  # Å; from there on, a double no longer holds eight decimals


def check_size(count: int, periodic: bool, source: str = "") -> None:
    """Refuse more atoms than the program handles."""
    if count > MOST_ATOMS:
        raise InputError(
            f"{source or 'The structure'} has {count:,} atoms, and the limit is {MOST_ATOMS:,}. Use a smaller system."
        )
    if count > MOST_CLUSTER_ATOMS and not periodic:
        raise InputError(
            f"{source or 'The structure'} has {count:,} atoms and no periodic cell. The limit for a cluster is "
            f"{MOST_CLUSTER_ATOMS:,} atoms, since its Coulomb sum is O(N²). Give it a cell with the setting cell."
        )


def checked_structure(atoms: Atoms, source: str = "") -> Structure:
    """A copy of `atoms` as the physics sees them, or an InputError that names `source`, the atoms and the cure."""
    check_size(len(atoms), bool(atoms.pbc.any()), source)
    try:
        _check_atoms(atoms)
        structure = Structure(np.array(atoms.numbers, np.int64), np.array(atoms.positions, float), _cell_of(atoms))
        _check_distances(structure)
        if len(structure) > DENSEST * structure.volume:
            raise InputError(f"There are over {DENSEST} atoms in each Å³, which is the limit. Check length_unit.")
    except InputError as error:
        raise InputError(f"{source}: {error}" if source else str(error)) from None
    return structure


def _check_atoms(atoms: Atoms) -> None:
    if not len(atoms):
        raise InputError("The structure has no atoms. Check the input.")

    def refuse(good: np.ndarray, complaint: str) -> None:
        bad = np.flatnonzero(~good.reshape(len(atoms), -1).all(axis=1))
        if len(bad):
            raise InputError(f"Atom {bad[0] + 1} (counting from 1) {complaint}")

    refuse((atoms.numbers > 0) & (atoms.numbers < len(chemical_symbols)), "is of no element. Remove dummy atoms.")
    quantities = {"positions": "position", "masses": "mass", "momenta": "velocity", "initial_magmoms": "moment"}
    for name, quantity in quantities.items():
        if atoms.has(name):
            refuse(np.isfinite(atoms.arrays[name]), f"has a {quantity} that is NaN or infinite. Correct it.")
    refuse(np.abs(atoms.positions) <= FARTHEST, f"lies beyond {FARTHEST:g} Å, where digits are lost. Move it closer.")
    refuse(atoms.get_masses() > 0, "has a mass that is not positive. Correct it.")
    if atoms.has("momenta"):
        slow = np.abs(atoms.arrays["momenta"]) <= FASTEST / ASE_VELOCITY * atoms.get_masses()[:, None]
        refuse(slow, f"moves faster than {FASTEST:g} Å/fs, a third of the speed of light. Check velocity_unit.")
    if atoms.get_initial_magnetic_moments().ndim > 1:
        raise InputError("The initial_magmoms are vectors, but spin is collinear. Give one number for each atom.")


def _cell_of(atoms: Atoms) -> np.ndarray | None:
    if not atoms.pbc.any():
        return None
    if not atoms.pbc.all():
        flags = " ".join("T" if flag else "F" for flag in atoms.pbc)
        raise InputError(
            f'The structure is periodic in only some directions (pbc="{flags}"), which is not supported. Make it '
            'periodic in all three, with 15 Å of vacuum or more along the open ones: set pbc="T T T", or give the '
            "setting cell."
        )
    cell = np.array(atoms.cell.array, float)
    if not (np.abs(cell) <= FARTHEST).all():
        raise InputError(f"The cell holds NaN or a number beyond {FARTHEST:g} Å. Correct the cell vectors.")
    volume = abs(np.linalg.det(cell))
    if volume <= max(1e-6, 1e-13 * np.linalg.norm(cell, axis=1).prod()):
        raise InputError(
            "The cell is flat: it has no volume. Give three vectors that do not lie in one plane, in the file or "
            "with the setting cell."
        )
    if volume > LARGEST_VOLUME:
        raise InputError(
            f"The cell holds {volume:.3g} Å³, and the limit is {LARGEST_VOLUME:g} Å³. Use less vacuum, or no cell."
        )
    shortest, _, longest = np.sort(np.linalg.norm(reduction(cell) @ cell, axis=1))
    if shortest < CLOSEST:
        raise InputError(
            f"The cell is nearly flat, or too small: every atom overlaps its own periodic image, {shortest:.3g} Å "
            "away. Correct the cell vectors; lengths are in Å."
        )
    if longest > LONGEST_EDGE:
        raise InputError(f"The cell is {longest:.3g} Å long, and the limit is {LONGEST_EDGE:g} Å. Use less vacuum.")
    return cell


def _check_distances(structure: Structure) -> None:
    positions = structure.positions
    if structure.cell is not None:
        cell = reduction(structure.cell) @ structure.cell
        positions = positions - np.floor(positions @ np.linalg.inv(cell)) @ cell
    # Two atoms in one small bin overlap. Looking for those first keeps a heap of atoms from making N² pairs.
    bins = np.floor(positions / (CLOSEST / 3**0.5))
    order = np.lexsort(bins.T)
    shared = np.flatnonzero((bins[order[1:]] == bins[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    vectors = positions[second] - positions[first]
    if not len(shared):
        first, second, vectors = find_pairs(structure, CLOSEST)
    if not len(first):
        return
    pair = np.argmin(np.minimum(first, second))
    i, j = sorted((first[pair], second[pair]))
    distance = np.linalg.norm(vectors[pair])
    across = np.linalg.norm(structure.positions[j] - structure.positions[i]) > distance + 1e-6
    others = len(np.union1d(first, second)) - 2
    symbols = [chemical_symbols[number] for number in structure.numbers[[i, j]]]
    raise InputError(
        f"Atoms {i + 1} ({symbols[0]}) and {j + 1} ({symbols[1]}), counting from 1, overlap"
        f"{' across the periodic boundary' if across else ''}: they are {distance:.3f} Å apart, and the least allowed "
        f"is {CLOSEST} Å. Remove or move one of them{', or enlarge the cell' if across else ''}."
        + (f" At least {others} more overlap; if lengths are not in Å, set length_unit." if others > 0 else "")
    )
