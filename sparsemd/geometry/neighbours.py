"""Who is near whom: a cell list over the atoms and their periodic images, kept for many steps by a Verlet skin.

A rank lists only the images around its own centres. A neighbour is then one 32-bit index into those images, so the
kernels that use the lists never see a cell.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ellpack.comm import Communicator
from ellpack.jit import kernel
from ellpack.threads import map_ranges

from ..errors import CalculationError
from .cell import heights, reduction
from .structure import Structure

SKIN = 0.8  # Å
_PAIRS_PER_PIECE = 20_000  # less than this is not worth a thread
_MOST_BINS = 1_000_000  # along one axis, so that a bin's number fits 64 bits


@dataclass(frozen=True)
class Domain:
    """One rank's share of the atoms."""

    comm: Communicator
    owned: np.ndarray  # atoms whose pair terms this rank sums; disjoint over ranks, may be empty, in spatial order
    row_atoms: np.ndarray  # atoms whose matrix rows this rank needs: the owned ones, and those on its border


@dataclass(frozen=True)
class Neighbours:
    """Centre c is image `centres[c]`, and its neighbours are the images `others[starts[c]:starts[c + 1]]`."""

    positions: np.ndarray  # (images, 3)
    point: np.ndarray  # (images,), the point that each is an image of
    atom: np.ndarray  # (images,), the atom on which that point sits
    centres: np.ndarray
    starts: np.ndarray
    others: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What a kernel needs to walk the list."""
        return self.positions, self.centres, self.starts, self.others

    def share(self, work: Callable[[int, int], object], weight: int = 1) -> list:
        """Call `work(start, stop)` on ranges of the centres, on threads. A pair costs `weight` simple pairs."""
        count = len(self.centres)
        return map_ranges(work, count, 1 + _PAIRS_PER_PIECE * count // (1 + weight * len(self.others)))

    def add_gradient(
        self, work: Callable[[int, int, np.ndarray], None], gradient: np.ndarray, virial: np.ndarray, weight: int = 1
    ) -> None:
        """Add the gradient and virial of a sum over pairs. `work(start, stop, out)` adds ∂E/∂(image) to `out`."""

        def piece(start: int, stop: int) -> np.ndarray:
            out = np.zeros_like(self.positions)
            work(start, stop, out)
            return out

        for on_images in self.share(piece, weight):
            _fold_gradient(on_images, self.positions, self.atom, gradient, virial)


class NeighbourList:
    """Neighbours within `cutoff`, and some up to `skin` further, searched again only when one could be missing.

    The points are the atoms, or else sit on `point_atoms`, several to an atom. In a `half` list each pair belongs to
    one of its two points, by a rule that all ranks share.
    """

    def __init__(
        self,
        cutoff: float,
        centres: np.ndarray,
        half: bool = False,
        point_atoms: np.ndarray | None = None,
        skin: float = SKIN,
    ) -> None:
        self.cutoff, self.skin, self.half = cutoff, skin, half
        self._centres, self._point_atoms = np.asarray(centres, np.int64), point_atoms
        self._searched: Structure | None = None

    def at(self, structure: Structure) -> Neighbours:
        positions = np.ascontiguousarray(structure.positions, float)
        deformation = self._deformation(positions, structure.cell)
        if deformation is None:
            cell = None if structure.cell is None else np.array(structure.cell, float)
            self._search(Structure(structure.numbers, positions.copy(), cell))
            deformation = np.eye(3)
        return replace(self._found, positions=_place(positions, self._found.atom, self._offsets, deformation))

    def _deformation(self, positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray | None:
        """The map from the cell of the last search to this one, or None if a pair could have crossed the skin."""
        old = self._searched
        if old is None:
            return None
        deformation, room = np.eye(3), self.skin
        if cell is not None and old.cell is not None and not (cell == old.cell).all():
            deformation = np.ascontiguousarray(np.linalg.solve(old.cell, cell))
            room -= float(np.linalg.norm(deformation - np.eye(3))) * (self.cutoff + self.skin)
        return deformation if _stayed_within(positions, old.positions, deformation, room / 2) else None

    def _search(self, structure: Structure) -> None:
        if not np.isfinite(structure.positions).all() or np.abs(structure.positions).max(initial=0) > 1e12:
            raise CalculationError("An atom's position is no longer finite. Use a shorter timestep.")
        reach = self.cutoff + self.skin
        atoms = np.arange(len(structure)) if self._point_atoms is None else self._point_atoms
        point, offsets, side = _images(structure.positions[atoms], structure.cell, self._centres, reach)
        positions = structure.positions[atoms[point]] + offsets

        # Bins are thin along x and numbered along it first, so the candidates in a column of bins are contiguous.
        corner = positions.min(axis=0) if len(point) else np.zeros(3)
        positions -= corner
        extent = positions.max(axis=0, initial=0)
        column = reach if reach < 4 else reach / 2
        widths = np.maximum([column / 8, column, column], np.maximum(extent / _MOST_BINS, 1e-3))
        shape = (extent / widths).astype(np.int64) + 1
        bins = (positions / widths).astype(np.int64)
        keys = (bins[:, 2] * shape[1] + bins[:, 1]) * shape[0] + bins[:, 0]
        order = np.argsort(keys, kind="stable")
        point, side, self._offsets = point[order], side[order], offsets[order]
        home = np.zeros(len(atoms), np.uint32)
        home[point[side == 0]] = np.flatnonzero(side == 0)
        centres = home[self._centres]

        grid = (positions[order], point, side, keys[order], widths, shape)
        starts, others = np.zeros(len(centres) + 1, np.uint64), np.empty(0, np.uint32)

        def scan(start: int, stop: int) -> None:
            _scan(start, stop, *grid, centres, float(reach), self.half, starts, others)

        map_ranges(scan, len(centres), 100)
        np.cumsum(starts, out=starts)
        others = np.empty(int(starts[-1]), np.uint32)
        if len(others):
            map_ranges(scan, len(centres), 100)
        self._found = Neighbours(np.empty((0, 3)), point, atoms[point].astype(np.int64), centres, starts, others)
        self._searched = structure


def find_pairs(
    structure: Structure, cutoff: float, centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Atoms i, j and the vectors from i to j, for every image of j within `cutoff` of a centre i, except i itself.

    Pairs are grouped by centre, in the order given; by default every atom is a centre.
    """
    found = NeighbourList(cutoff, np.arange(len(structure)) if centres is None else centres, skin=0.0).at(structure)
    first = np.repeat(found.centres, np.diff(found.starts).astype(np.int64))
    return found.atom[first], found.atom[found.others], found.positions[found.others] - found.positions[first]


def _images(
    positions: np.ndarray, cell: np.ndarray | None, centres: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images in a box around the centres: their points, offsets from them, and sides.

    The side is 0 for the image in the home cell, and has opposite signs for opposite lattice shifts from it.
    """
    if not len(centres):
        return np.empty(0, np.int64), np.empty((0, 3)), np.empty(0, np.int8)
    if cell is None:
        low, high = positions[centres].min(axis=0) - reach, positions[centres].max(axis=0) + reach
        point = np.flatnonzero(((positions >= low) & (positions <= high)).all(axis=1))
        return point, np.zeros((len(point), 3)), np.zeros(len(point), np.int8)
    cell = reduction(cell) @ cell
    fractions = positions @ np.linalg.inv(cell)
    wraps = np.floor(fractions)
    fractions -= wraps
    margin = reach / heights(cell) + 1e-9
    first = np.ceil(fractions[centres].min(axis=0) - margin - fractions).astype(np.int64)
    counts = np.floor(fractions[centres].max(axis=0) + margin - fractions).astype(np.int64) - first + 1
    totals = counts.prod(axis=1)
    point = np.repeat(np.arange(len(positions)), totals)
    rest = np.arange(len(point)) - (np.cumsum(totals) - totals)[point]
    shifts, side = first[point], np.zeros(len(point), np.int8)
    for axis in range(3):
        rest, step = np.divmod(rest, counts[point, axis])
        shifts[:, axis] += step
        side = np.where(side == 0, np.sign(shifts[:, axis]), side).astype(np.int8)
    return point, (shifts - wraps[point]) @ cell, side


@kernel
def _scan(
    start: int,
    stop: int,
    positions: np.ndarray,
    point: np.ndarray,
    side: np.ndarray,
    keys: np.ndarray,
    widths: np.ndarray,
    shape: np.ndarray,
    centres: np.ndarray,
    reach: float,
    half: bool,
    starts: np.ndarray,
    others: np.ndarray,
) -> None:
    """Count each centre's neighbours into `starts` if `others` is empty, and else list them."""
    listing = len(others) > 0
    for centre in range(start, stop):
        home = centres[centre]
        x, y, z, i = positions[home, 0], positions[home, 1], positions[home, 2], point[home]
        first, count = np.int64(starts[centre]) if listing else 0, 0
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
                        mine = side[other] > 0 if half else side[other] != 0
                    keep = mine & (dx * dx + dy * dy + dz * dz < reach * reach)
                    if listing and keep:
                        others[first + count] = other
                    count += keep
        if not listing:
            starts[centre + 1] = count


@kernel
def _stayed_within(positions: np.ndarray, old: np.ndarray, deformation: np.ndarray, limit: float) -> bool:
    """Whether every atom is within `limit` of where the deformation alone would have taken it."""
    for atom in range(len(positions)):
        squared = 0.0
        for axis in range(3):
            moved = positions[atom, axis]
            for source in range(3):
                moved -= old[atom, source] * deformation[source, axis]
            squared += moved * moved
        if not squared < limit * limit:
            return False
    return limit > 0


@kernel
def _place(positions: np.ndarray, atom: np.ndarray, offsets: np.ndarray, deformation: np.ndarray) -> np.ndarray:
    placed = np.empty((len(atom), 3))
    for image in range(len(atom)):
        for axis in range(3):
            offset = 0.0
            for source in range(3):
                offset += offsets[image, source] * deformation[source, axis]
            placed[image, axis] = positions[atom[image], axis] + offset
    return placed


@kernel
def _fold_gradient(
    on_images: np.ndarray, positions: np.ndarray, atom: np.ndarray, gradient: np.ndarray, virial: np.ndarray
) -> None:
    for image in range(len(atom)):
        for axis in range(3):
            value = on_images[image, axis]
            gradient[atom[image], axis] += value
            for other in range(3):
                virial[other, axis] += positions[image, other] * value
