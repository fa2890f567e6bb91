"""The atoms of other ranks that lie near some points."""

from __future__ import annotations

import numpy as np

from ..machine import Numbering, Route
from .cell import heights, reduction
from .neighbours import images_around
from .structure import Structure

_MARGIN = 1e-6  # Å, for rounding


def shortest_arc(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each periodic axis, the start and the length of the shortest stretch that holds all these points."""
    ordered = np.sort(fractions % 1, axis=0)
    gaps = np.diff(ordered, axis=0, prepend=ordered[-1:] - 1)
    widest = gaps.argmax(axis=0)
    return ordered[widest, range(3)], 1 - gaps[widest, range(3)]


class _Boxes:
    """Boxes along the axes of a cell, or those of space. A box is a middle and half its edges, in their units."""

    def __init__(self, cell: np.ndarray | None, reach: float) -> None:
        self._periodic = cell is not None
        self._inverse = np.eye(3) if cell is None else np.linalg.inv(cell)
        self._reach = reach if cell is None else reach / heights(cell)

    def of_each(self, positions: np.ndarray) -> np.ndarray:
        return np.stack([positions @ self._inverse, np.zeros_like(positions)], axis=1)

    def around(self, positions: np.ndarray) -> np.ndarray:
        """NaN around nothing."""
        if not len(points := positions @ self._inverse):
            return np.full((2, 3), np.nan)
        start, length = shortest_arc(points) if self._periodic else (points.min(axis=0), np.ptp(points, axis=0))
        return np.array([start + length / 2, length / 2])

    def near(self, boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
        """The indices of the boxes within reach of that one."""
        apart = boxes[:, 0] - box[0]
        apart -= np.rint(apart) * self._periodic
        return np.flatnonzero((abs(apart) <= boxes[:, 1] + box[1] + self._reach).all(axis=1))


def _within(positions: np.ndarray, centres: np.ndarray, cell: np.ndarray | None, reach: float) -> np.ndarray:
    """The indices of the positions with an image within reach of a centre."""
    from scipy.spatial import KDTree  # one rank need not load it

    everything = Structure(np.empty(0), np.concatenate([centres, positions]), cell)
    point, images, home = images_around(everything, np.arange(len(centres)), reach)
    others = point >= len(centres)
    distances, _ = KDTree(images[home]).query(images[others], distance_upper_bound=reach)
    return np.unique(point[others][np.isfinite(distances)]) - len(centres)


class Halo:
    """A rank's own atoms, and among them those of the others within `reach` of its `centres`, or of any of its atoms.

    All are in the order of their `places`, and the own ones are the slice `own`. `route` fetches values for all.
    """

    def __init__(
        self, places: Numbering, structure: Structure, reach: float, centres: np.ndarray | None = None
    ) -> None:
        self.places, self.own, self.route = places.own, slice(0, len(structure)), Route(places)
        if places.comm.size > 1:
            found = _found(places, structure, reach + _MARGIN, structure.positions if centres is None else centres)
            before = int(np.searchsorted(found, places.first))
            self.places, self.own = np.insert(found, before, places.own), slice(before, before + len(structure))
            self.route = Route(places, self.places)
        self._numbers = self.route.fetch(structure.numbers)

    def filled(self, structure: Structure) -> Structure:
        """All of the atoms, from each rank's own."""
        return Structure(self._numbers, self.route.fetch(structure.positions), structure.cell)


def _found(places: Numbering, structure: Structure, reach: float, centres: np.ndarray) -> np.ndarray:
    """Each rank offers the atoms near the box around another's centres, and that one keeps those that it needs."""
    comm, positions, cell = places.comm, structure.positions, structure.cell
    boxes = _Boxes(None if cell is None else comm.broadcast(reduction(cell)) @ cell, reach)
    table, atoms, offers = comm.table(boxes.around(centres)), boxes.of_each(positions), {}
    for rank in boxes.near(table, boxes.around(positions)).tolist():
        if rank != comm.rank and len(near := boxes.near(atoms, table[rank])):
            offers[rank] = places.first + near, positions[near]
    if not (offered := comm.deliver(offers)):
        return np.empty(0, np.int64)
    found, positions = map(np.concatenate, zip(*offered.values(), strict=True))
    return found[_within(positions, centres, cell, reach)]
