"""Who is near whom: a cell list over the atoms and their periodic images, kept for many steps by a Verlet skin.

A rank lists only the images around its own centres. A neighbour is then one 32-bit index into those images, so the
compiled loops that use the lists never see a cell.

What a list hands out does not depend on when it was last searched, so a resumed run is the same bit for bit: it holds
just the pairs within the cutoff, ordered by point and lattice shift, and the images lie on a grid fine enough to be
harmless and coarse enough that the vectors between them are exact.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..errors import CalculationError
from ..machine import compiled, map_ranges
from .cell import heights, inverse, reduction
from .structure import Structure

T = TypeVar("T")

SKIN = 0.8  # Å
_GRID = 2.0**-40  # Å; sums of its multiples are exact up to 8192 Å
_PAIRS_PER_PIECE = 20_000  # less than this is not worth a thread
_MOST_BINS = 1_000_000  # along one axis, so that a bin's number fits 64 bits


@dataclass(frozen=True)
class Neighbours:
    """Centre c is image `centres[c]`, and its neighbours are the images `others[starts[c]:starts[c + 1]]`.

    Only the vectors between images have a meaning, so results are summed by point or atom, never by image.
    """

    positions: np.ndarray  # (images, 3)
    point: np.ndarray  # (images,), the point that each is an image of
    atom: np.ndarray  # (images,), the atom on which that point sits
    centres: np.ndarray
    starts: np.ndarray
    others: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What a compiled loop needs to walk the list."""
        return self.positions, self.atom, self.centres, self.starts, self.others

    def share(self, work: Callable[[int, int], T], weight: int = 1) -> list[T]:
        """Call `work(start, stop)` on ranges of the centres, on threads. A pair costs `weight` simple pairs."""
        count = len(self.centres)
        return map_ranges(work, count, 1 + _PAIRS_PER_PIECE * count // (1 + weight * len(self.others)))

    def add_gradient(
        self, work: Callable[..., None], inputs: tuple, gradient: np.ndarray, virial: np.ndarray, weight: int = 1
    ) -> None:
        """Add the derivatives of a sum over pairs, from `work(start, stop, arrays, *inputs, gradient, virial)`."""

        def piece(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            out = (gradient, virial) if start == 0 else (np.zeros_like(gradient), np.zeros_like(virial))
            work(start, stop, self.arrays, *inputs, *out)
            return out

        for other_gradient, other_virial in self.share(piece, weight)[1:]:
            gradient += other_gradient
            virial += other_virial


class NeighbourList:
    """Neighbours within `cutoff`, picked from those up to `skin` further, which are searched only now and then.

    The points are the atoms, or else sit on `point_atoms`, several to an atom. With the `kinds` of the points, the
    cutoff is a matrix by kind. In a `half` list each pair belongs to one of its two points, by their `labels`, which
    ascend and on which all ranks agree.
    """

    def __init__(
        self,
        cutoff: float | np.ndarray,
        centres: np.ndarray,
        half: bool = False,
        point_atoms: np.ndarray | None = None,
        kinds: np.ndarray | None = None,
        skin: float = SKIN,
        labels: np.ndarray | None = None,
    ) -> None:
        self._squared_cutoffs, self._reach = np.array(cutoff, float, ndmin=2) ** 2, float(np.max(cutoff)) + skin
        self._centres, self._point_atoms, self._point_kinds = np.asarray(centres, np.int64), point_atoms, kinds
        self._skin, self._half, self._labels = skin, half, labels
        self._searched: Structure | None = None

    def at(self, structure: Structure) -> Neighbours:
        if self._searched is None or not overreach(self._searched, structure, self._reach) < self._skin:
            self._search(structure)
        found = self._found
        placed = _place(structure, found.atom, self._shifts)
        inputs = (placed, found.centres, found.starts, found.others, self._kinds, self._squared_cutoffs)
        starts = np.zeros(len(found.starts), np.uint64)

        def select(start: int, stop: int) -> np.ndarray:
            kept = np.empty(found.starts[stop] - found.starts[start], np.uint32)
            return kept[: _select(start, stop, *inputs, starts, kept)]

        others = np.concatenate(found.share(select))
        return Neighbours(placed, found.point, found.atom, found.centres, starts.cumsum(), others)

    def _search(self, structure: Structure) -> None:
        check_finite(structure)
        atoms = np.arange(len(structure)) if self._point_atoms is None else self._point_atoms
        point, self._shifts, home = _images(structure.positions[atoms], structure.cell, self._centres, self._reach)
        atom, point, home = atoms[point].astype(np.uint32), point.astype(np.uint32), home.astype(np.uint32)
        positions = _place(structure, atom, self._shifts)
        labels = point if self._labels is None else self._labels[point].astype(np.uint32)
        starts, others = _list_pairs(positions, labels, home, self._reach, self._half)
        self._found = Neighbours(positions, point, atom, home, starts, others)
        self._kinds = np.zeros_like(point) if self._point_kinds is None else self._point_kinds[point].astype(np.uint32)
        self._searched = remembered(structure)


def remembered(structure: Structure) -> Structure:
    """A copy that the caller cannot change."""
    cell = None if structure.cell is None else np.array(structure.cell, float)
    return Structure(structure.numbers, np.array(structure.positions, float, order="C"), cell)


def overreach(old: Structure, new: Structure, reach: float) -> float:
    """How far two atoms within `reach` can have closed in, by their own motion or with the cell. NaN if one is."""
    expected, strained = old.positions, 0.0
    if new.cell is not None and old.cell is not None and new.cell.tolist() != old.cell.tolist():
        deformation = np.linalg.solve(old.cell, new.cell)
        expected, strained = expected @ deformation, float(np.linalg.norm(deformation - np.eye(3))) * reach
    return strained + 2 * _largest_move(expected, np.ascontiguousarray(new.positions, float))


def check_finite(structure: Structure, anywhere: Callable[[bool], bool] = bool) -> None:
    if anywhere(not np.abs(structure.positions).max(initial=0) <= 1e12):
        raise CalculationError("An atom's position is no longer finite. Use a shorter timestep.")


def images_around(structure: Structure, centres: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atoms and positions of the images in a box around the centres, and which of those the centres are."""
    atoms, shifts, home = _images(structure.positions, structure.cell, centres, reach)
    return atoms, _place(structure, atoms.astype(np.uint32), shifts), home


def find_pairs(
    structure: Structure, cutoff: float, centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Atoms i, j and the vectors from i to j, for every image of j within `cutoff` of a centre i, except i itself.

    Pairs are grouped by centre, in the order given; by default every atom is a centre.
    """
    found = NeighbourList(cutoff, np.arange(len(structure)) if centres is None else centres, skin=0.0).at(structure)
    first, atom = np.repeat(found.centres, np.diff(found.starts).astype(np.int64)), found.atom.astype(np.int64)
    return atom[first], atom[found.others], found.positions[found.others] - found.positions[first]


def nearest_images(structure: Structure, radius: float, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where each atom's list starts, its neighbours and their vectors: the nearest image of each, itself first."""
    first, second, vectors = find_pairs(structure, radius, centres)
    first, second = np.append(centres, first).astype(np.int64), np.append(centres, second).astype(np.int64)
    vectors = np.concatenate([np.zeros((len(centres), 3)), vectors])
    order = np.lexsort((np.einsum("px,px->p", vectors, vectors), first))
    kept = order[np.sort(np.unique((first * len(structure) + second)[order], return_index=True)[1])]
    return np.searchsorted(first[kept], np.arange(len(structure) + 1)), second[kept], vectors[kept]


def _images(
    positions: np.ndarray, cell: np.ndarray | None, centres: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and lattice shifts of the images in a box around the centres, in that order, and the centres' own."""
    if not len(centres):
        return centres, np.empty((0, 3)), centres
    if cell is None:
        low, high = positions[centres].min(axis=0) - reach, positions[centres].max(axis=0) + reach
        point = np.flatnonzero(((positions >= low) & (positions <= high)).all(axis=1))
        return point, np.zeros((len(point), 3)), np.searchsorted(point, centres)
    matrix = reduction(cell)
    fractions = positions @ np.linalg.inv(matrix @ cell)
    wraps = np.floor(fractions)
    fractions -= wraps
    margin = reach / heights(matrix @ cell) + 1e-9
    first = np.ceil(fractions[centres].min(axis=0) - margin - fractions).astype(np.int64)
    counts = np.floor(fractions[centres].max(axis=0) + margin - fractions).astype(np.int64) - first + 1
    totals = counts.prod(axis=1)
    point = np.repeat(np.arange(len(positions)), totals)
    rest = np.arange(len(point)) - (np.cumsum(totals) - totals)[point]
    steps = first[point]
    for axis in (2, 1, 0):
        rest, step = np.divmod(rest, counts[point, axis])
        steps[:, axis] += step
    shifts = (steps - wraps[point]) @ matrix
    order = np.lexsort((*shifts.T[::-1], point))  # leaves the points as they are
    at_home = np.flatnonzero(~steps[order].any(axis=1))
    return point, shifts[order], at_home[np.searchsorted(point[at_home], centres)]


def _place(structure: Structure, atom: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The positions of images. Atoms are wrapped first, so that one far outside the cell loses no digits."""
    positions, cell = np.ascontiguousarray(structure.positions, float), structure.cell
    if cell is None:
        return positions.take(atom, axis=0)
    cell, placed = np.ascontiguousarray(cell, float), np.empty((len(atom), 3))
    scratch = np.empty(positions.shape), np.empty(positions.shape)
    _shift(positions, (cell, inverse(cell), np.rint(cell / _GRID)), atom, shifts, scratch, placed)
    return placed


def _list_pairs(
    positions: np.ndarray, point: np.ndarray, centres: np.ndarray, reach: float, half: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`starts` and `others` of the pairs within `reach`, with each centre's neighbours in ascending order."""
    # Bins are thin along x and numbered along it first, so the candidates in a column of bins are contiguous.
    positions = positions - (positions.min(axis=0) if len(point) else 0)
    extent = positions.max(axis=0, initial=0)
    column = reach if reach < 4 else reach / 2
    widths = np.maximum([column / 8, column, column], np.maximum(extent / _MOST_BINS, 1e-3))
    shape = (extent / widths).astype(np.int64) + 1
    bins = (positions / widths).astype(np.int64)
    keys = (bins[:, 2] * shape[1] + bins[:, 1]) * shape[0] + bins[:, 0]
    order = np.argsort(keys)
    grid = (positions[order], point[order], order, keys[order], widths, shape)
    middles, counts = (positions[centres], point[centres], centres), np.zeros(len(centres) + 1, np.uint64)

    def scan(start: int, stop: int) -> np.ndarray:
        pieces, pairs = [], np.empty(_PAIRS_PER_PIECE + len(point), np.int64)
        while start < stop:
            start, count = _scan(start, stop, grid, middles, reach, half, counts, pairs)
            pieces.append(np.sort(pairs[:count]).astype(np.uint32))  # the centre's number was in the upper half
        return np.concatenate([np.empty(0, np.uint32), *pieces])

    others = np.concatenate(map_ranges(scan, len(centres), 100))
    return counts.cumsum(), others


@compiled
def _largest_move(old: np.ndarray, new: np.ndarray) -> float:
    """NaN if any move is."""
    largest = 0.0
    for i in range(len(old)):
        x, y, z = new[i, 0] - old[i, 0], new[i, 1] - old[i, 1], new[i, 2] - old[i, 2]
        largest = np.maximum(largest, x * x + y * y + z * z)
    return np.sqrt(largest)


@compiled
def _shift(
    positions: np.ndarray, lattice: tuple, atom: np.ndarray, shifts: np.ndarray, scratch: tuple, out: np.ndarray
) -> None:
    """Wrap the atoms, and move them to their images in whole steps of the grid."""
    (cell, inverse_cell, steps), (wraps, inside) = lattice, scratch
    for i in range(len(positions)):
        x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
        for k in range(3):
            wraps[i, k] = np.floor(x * inverse_cell[0, k] + y * inverse_cell[1, k] + z * inverse_cell[2, k])
        for k in range(3):
            offset = wraps[i, 0] * cell[0, k] + wraps[i, 1] * cell[1, k] + wraps[i, 2] * cell[2, k]
            inside[i, k] = np.rint((positions[i, k] - offset) / _GRID)
    for image in range(len(atom)):
        i = atom[image]
        a, b, c = shifts[image, 0] + wraps[i, 0], shifts[image, 1] + wraps[i, 1], shifts[image, 2] + wraps[i, 2]
        for k in range(3):
            out[image, k] = (inside[i, k] + a * steps[0, k] + b * steps[1, k] + c * steps[2, k]) * _GRID


@compiled
def _scan(
    start: int, stop: int, grid: tuple, centres: tuple, reach: float, half: bool, counts: np.ndarray, pairs: np.ndarray
) -> tuple[int, int]:
    """List pairs as centre · 2³² + image until `pairs` could overflow. Returns the next centre and their number."""
    positions, point, image, keys, widths, shape = grid
    middles, own_point, own_image = centres
    count = 0
    for centre in range(start, stop):
        if count + len(keys) >= len(pairs):
            return centre, count
        x, y, z, i, before = middles[centre, 0], middles[centre, 1], middles[centre, 2], own_point[centre], count
        for layer in range(max(0, int((z - reach) / widths[2])), min(shape[2], int((z + reach) / widths[2]) + 1)):
            gap_z = max(0.0, abs(z - (layer + 0.5) * widths[2]) - widths[2] / 2)
            for row in range(max(0, int((y - reach) / widths[1])), min(shape[1], int((y + reach) / widths[1]) + 1)):
                gap_y = max(0.0, abs(y - (row + 0.5) * widths[1]) - widths[1] / 2)
                chord = reach * reach - gap_y * gap_y - gap_z * gap_z
                if chord < 0:
                    continue
                chord, base = np.sqrt(chord), (layer * shape[1] + row) * shape[0]
                first_key = base + max(0, int((x - chord) / widths[0]))
                last_key = base + min(shape[0] - 1, int((x + chord) / widths[0]))
                low, high = 0, len(keys)
                while low < high:
                    middle = (low + high) // 2
                    if keys[middle] < first_key:
                        low = middle + 1
                    else:
                        high = middle
                for other in range(np.uint64(low), np.uint64(len(keys))):
                    if keys[other] > last_key:
                        break
                    dx, dy, dz = positions[other, 0] - x, positions[other, 1] - y, positions[other, 2] - z
                    j = point[other]
                    # The parity spreads the pairs of a half list evenly, however the points are numbered.
                    mine = (not half) | ((i < j) == ((i + j) & 1 == 1))
                    if i == j:
                        mine = image[other] > own_image[centre] if half else image[other] != own_image[centre]
                    pairs[count] = (centre << 32) + image[other]
                    count += mine & (dx * dx + dy * dy + dz * dz < reach * reach)
        counts[centre + 1] = count - before
    return stop, count


@compiled
def _select(
    start: int,
    stop: int,
    positions: np.ndarray,
    centres: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    kinds: np.ndarray,
    squared_cutoffs: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
) -> int:
    """Copy the neighbours within the cutoff to `kept`, and count them by centre and in all."""
    end = np.uint64(0)
    for centre in range(start, stop):
        i, before = centres[centre], end
        x, y, z, kind = positions[i, 0], positions[i, 1], positions[i, 2], kinds[i]
        for pair in range(starts[centre], starts[centre + 1]):
            j = others[pair]
            dx, dy, dz = positions[j, 0] - x, positions[j, 1] - y, positions[j, 2] - z
            kept[end] = j
            end += np.uint64(dx * dx + dy * dy + dz * dz < squared_cutoffs[kind, kinds[j]])
        counts[centre + 1] = end - before
    return int(end)
