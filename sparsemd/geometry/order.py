"""The order of the atoms inside the program, chosen so that the sparse matrices have few and full tiles.

Orbitals in this order are cut into tiles without regard to atom borders, and a rank owns a contiguous range of them.
So the orbitals of a tile must lie close together, and every range must be a compact region of space:

1. Bonded atoms form pieces: a small molecule, or in a larger one one atom with its hydrogens.
2. The pieces are put in k-d-tree order, with the cuts on tile borders where that is possible.
3. Nearby pieces of equal size swap places, and so do the atoms within a piece, wherever that makes the tiles narrower.
   This saves an eighth of the tile products in water and in nitromethane.
4. Where it pays, single atoms change places too: see `annealing`. The tiles are then sorted again.
"""

from __future__ import annotations

import math

import numpy as np

from ellpack import Communicator

from ..indices import ranges
from ..machine import TILE, compiled
from .annealing import annealed
from .molecules import covalent_bonds
from .structure import Structure

_LONGEST_BOND = 2.4  # Å; longer ones belong to solids, which are cut into single atoms anyway
_LARGEST_PIECE = 40  # orbitals
_SWEEPS, _WINDOW = 2, 10  # a piece may swap with this many after it
_REACH, _HYDROGEN_REACH = 1.5, 0.8  # Å that an atom adds to the width of a tile


def spatial_order(structure: Structure, orbital_counts: np.ndarray, comm: Communicator | None = None) -> np.ndarray:
    """A permutation of the atoms, (atoms,): entry k is the input's index of the atom that comes k-th.

    Deterministic, and O(N log N). `orbital_counts` is (atoms,), positive, in the input's order.
    """
    counts = np.ascontiguousarray(orbital_counts, dtype=np.int64)
    if counts.sum() <= TILE:
        return np.arange(len(structure))
    members, starts, positions = _pieces(structure, counts)
    sizes = np.add.reduceat(counts[members], starts[:-1])
    centres = np.add.reduceat((positions * counts[:, None])[members], starts[:-1]) / np.maximum(sizes, 1)[:, None]
    if structure.cell is not None:
        shifts = np.floor(centres @ np.linalg.inv(structure.cell)) @ structure.cell
        centres -= shifts
        positions[members] -= np.repeat(shifts, np.diff(starts), axis=0)
    order = _tree_order(centres, sizes)
    members = members[ranges(starts[order], np.diff(starts)[order])]
    owners = np.repeat(members, counts[members])  # the atom of each orbital
    spheres = np.column_stack((positions, np.where(structure.numbers == 1, _HYDROGEN_REACH, _REACH)))
    _narrow_tiles(owners, np.concatenate(([0], np.cumsum(sizes[order]))), counts, spheres)
    if not np.array_equal(shuffled := annealed(owners, positions, comm or Communicator()), owners):
        owners = _in_tree_order(shuffled, positions)
    return owners[np.diff(owners, prepend=-1) != 0]


def _in_tree_order(owners: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Runs of whole tiles are sorted anew. A product is fast only if eight tiles in a row are neighbours."""
    borders = np.arange(TILE, len(owners), TILE)
    starts = np.append(0, borders[owners[borders] != owners[borders - 1]])
    sizes = np.diff(starts, append=len(owners))
    centres = np.add.reduceat(positions[owners], starts) / sizes[:, None]
    # Counted in tiles, the cuts fall between groups of eight. The last run may end within a tile, and so stays last.
    order = np.append(_tree_order(centres[:-1], sizes[:-1] // TILE), len(sizes) - 1)
    return owners[ranges(starts[order], sizes[order])]


def _pieces(structure: Structure, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atoms piece by piece, where each piece starts among them, and positions in which no piece is torn."""
    first, second, vectors = covalent_bonds(structure, _LONGEST_BOND)
    rows = np.searchsorted(first, np.arange(len(structure) + 1))
    positions = np.array(structure.positions, dtype=float, order="C")
    members, starts = _grow_pieces(rows, second, vectors, counts, structure.numbers == 1, positions)
    return members, starts, positions


@compiled
def _grow_pieces(
    rows: np.ndarray,
    partners: np.ndarray,
    vectors: np.ndarray,
    counts: np.ndarray,
    hydrogen: np.ndarray,
    positions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Search the bond graph breadth first, and move each atom found to its image beside the atom that found it."""
    atoms = len(counts)
    members = np.empty(atoms, np.int64)
    starts = np.zeros(atoms + 1, np.int64)
    free = np.ones(atoms, np.bool_)
    filled = pieces = 0
    for stage in range(3):  # whole molecules; then heavy atoms with their hydrogens; then what is left
        unseen = free.copy()
        for seed in range(atoms):
            if not unseen[seed] or (stage == 1 and hydrogen[seed]):
                continue
            members[filled], unseen[seed] = seed, False
            head, tail, size = filled, filled + 1, 0
            while head < tail:
                atom = members[head]
                size += counts[atom]
                head += 1
                for bond in range(rows[atom], rows[atom + 1]):
                    other = partners[bond]
                    if unseen[other] and (stage == 0 or (atom == seed and hydrogen[other])):
                        members[tail], unseen[other] = other, False
                        tail += 1
                        for axis in range(3):
                            positions[other, axis] = positions[atom, axis] + vectors[bond, axis]
            if stage > 0 or size <= _LARGEST_PIECE:
                for place in range(filled, tail):
                    free[members[place]] = False
                filled, pieces = tail, pieces + 1
                starts[pieces] = tail
    return members, starts[: pieces + 1]


@compiled
def _select(order: np.ndarray, keys: np.ndarray, low: int, high: int, rank: int) -> None:
    """Hoare's selection: rearrange order[low:high] so that no key before place `rank` exceeds one from there on."""
    high -= 1
    while low < high:
        pivot, left, right = keys[order[rank]], low, high
        while left <= right:
            while keys[order[left]] < pivot:
                left += 1
            while keys[order[right]] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right


@compiled
def _tree_order(centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Halve the pieces again and again across their longest extent, on a tile border if one is near the middle."""
    order = np.arange(len(sizes))
    keys = np.empty(len(sizes))
    pending = [(0, len(sizes), 0)]  # first piece, end, first orbital
    while pending:
        low, high, offset = pending.pop()
        if high - low < 2:
            continue
        longest, extent = 0, -1.0
        for axis in range(3):
            least = most = centres[order[low], axis]
            for place in range(low, high):
                least, most = min(least, centres[order[place], axis]), max(most, centres[order[place], axis])
            if most - least > extent:
                longest, extent = axis, most - least
        for place in range(low, high):
            keys[order[place]] = centres[order[place], longest]
        middle, reach = (low + high) // 2, min(TILE // 2, (high - low) // 4)
        _select(order, keys, low, high, middle - reach)
        border = offset
        for place in range(low, middle - reach):
            border += sizes[order[place]]
        _select(order, keys, middle - reach, high, middle + reach)
        cut, cut_border, best = middle, border, 4 * TILE
        for place in range(middle - reach, middle + reach + 1):
            _select(order, keys, place, middle + reach + 1, place)
            penalty = abs(place - middle) + (TILE if border % TILE else 0)
            if penalty < best:
                cut, cut_border, best = place, border, penalty
            border += sizes[order[place]]
        pending.append((low, cut, offset))
        pending.append((cut, high, cut_border))
    return order


@compiled
def _width(owners: np.ndarray, spheres: np.ndarray, low: int, high: int) -> float:
    """The summed diameters of the tiles that hold the orbitals from `low` to `high`."""
    total = 0.0
    for first in range(low - low % TILE, high, TILE):
        end, widest = min(first + TILE, len(owners)), 0.0
        for a in range(first, end):
            i = owners[a]
            if a > first and owners[a - 1] == i:
                continue
            widest = max(widest, 2 * spheres[i, 3])
            for b in range(a + 1, end):
                j = owners[b]
                if owners[b - 1] != j:
                    x, y, z = (
                        spheres[i, 0] - spheres[j, 0],
                        spheres[i, 1] - spheres[j, 1],
                        spheres[i, 2] - spheres[j, 2],
                    )
                    widest = max(widest, math.sqrt(x * x + y * y + z * z) + spheres[i, 3] + spheres[j, 3])
        total += widest
    return total


@compiled
def _reverse(owners: np.ndarray, low: int, high: int) -> None:
    for step in range((high - low) // 2):
        owners[low + step], owners[high - 1 - step] = owners[high - 1 - step], owners[low + step]


@compiled
def _exchange(owners: np.ndarray, one: int, other: int, size: int) -> None:
    for step in range(size):
        owners[one + step], owners[other + step] = owners[other + step], owners[one + step]


@compiled
def _narrow_tiles(owners: np.ndarray, borders: np.ndarray, counts: np.ndarray, spheres: np.ndarray) -> None:
    """Try reversing each run of atoms in a piece, and exchanging the piece with later ones. Keep what helps."""
    pieces = len(borders) - 1
    for _ in range(_SWEEPS):
        for piece in range(pieces):
            low, high = borders[piece], borders[piece + 1]
            best, start = _width(owners, spheres, low, high), low
            while start < high:
                end = start + counts[owners[start]]
                while end < high:
                    end += counts[owners[end]]
                    _reverse(owners, start, end)
                    width = _width(owners, spheres, low, high)
                    if width < best - 1e-6:
                        best = width
                    else:
                        _reverse(owners, start, end)
                start += counts[owners[start]]
            for other in range(piece + 1, min(pieces, piece + 1 + _WINDOW)):
                there, size = borders[other], high - low
                if borders[other + 1] - there == size:
                    before = best + _width(owners, spheres, there, there + size)
                    _exchange(owners, low, there, size)
                    width = _width(owners, spheres, low, high)
                    if width + _width(owners, spheres, there, there + size) < before - 1e-6:
                        best = width
                    else:
                        _exchange(owners, low, there, size)
