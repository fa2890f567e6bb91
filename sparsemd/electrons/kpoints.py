"""A mesh of k-points, and the Bloch sums M(k) = Σ_R M(R) exp(2πi k·R) over the lattice vectors R."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .interface import MatrixEntries

Triple = tuple[int, int, int]


@dataclass(frozen=True)
class KPoints:
    """The points k = (m + `halves`/2)/`counts` for whole m, in units of the reciprocal cell.

    Their states are those of a supercell of `counts` copies. They change sign across it along an axis with a half.
    """

    counts: Triple = (1, 1, 1)
    halves: Triple = (0, 0, 0)

    def __str__(self) -> str:
        return " × ".join(map(str, self.counts))

    @property
    def copies(self) -> int:
        return math.prod(self.counts)

    def between(self, axis: int) -> KPoints:
        """The mesh that lies halfway between these points along one axis."""
        return KPoints(self.counts, (int(axis == 0), int(axis == 1), int(axis == 2)))

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One of each pair k and −k, whose states are complex conjugates; and how many points it stands for."""
        indices = np.indices(self.counts).reshape(3, -1).T
        opposite = np.ravel_multi_index(tuple((-indices - self.halves).T), self.counts, mode="wrap")
        own = np.arange(self.copies)
        points = (indices + np.divide(self.halves, 2)) / self.counts
        return points[own <= opposite], np.where(own == opposite, 1, 2)[own <= opposite]

    @property
    def real(self) -> bool:
        """Whether all Bloch sums are real, which they are where k and −k are one point."""
        return len(self.distinct[0]) == self.copies

    def reached(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The copy in which each of these lattice vectors ends, and the sign that the states take on the way."""
        turns, rest = np.divmod(shifts, self.counts)
        return np.ravel_multi_index(tuple(rest.T), self.counts), 1 - 2 * (turns @ self.halves % 2)

    def shifts(self, copies: np.ndarray) -> np.ndarray:
        """The lattice vectors to these copies, (copies, 3)."""
        return np.transpose(np.unravel_index(copies, self.counts))


GAMMA = KPoints()


class BlochSums:
    """Between lists of entries and dense matrices (points, orbitals, orbitals), at the distinct points."""

    def __init__(self, entries: MatrixEntries, kpoints: KPoints) -> None:
        points, multiplicity = kpoints.distinct
        self._size, self._weights = len(entries.place_of), multiplicity / kpoints.copies
        self._places = entries.rows.astype(np.intp) * self._size + entries.columns
        self._phases: np.ndarray | None = None  # (points, copies that the entries reach)
        if kpoints != GAMMA:
            copies, self._signs = kpoints.reached(entries.shifts)
            copies, block = np.unique(copies, return_inverse=True)
            self._places_by_copy = block * self._size**2 + self._places
            phases = np.exp(2j * np.pi * points @ kpoints.shifts(copies).T)
            self._phases = phases.real.round() if kpoints.real else phases

    def matrices(self, values: np.ndarray) -> np.ndarray:
        size, phases = self._size, self._phases
        if phases is None:
            return np.asarray(np.bincount(self._places, values, size**2), float).reshape(1, size, size)
        blocks = np.bincount(self._places_by_copy, self._signs * values, phases.shape[1] * size**2)
        return (phases @ blocks.reshape(phases.shape[1], size**2)).reshape(len(phases), size, size)

    def entries(self, matrices: np.ndarray) -> np.ndarray:
        """(channels, entries): the way back, from matrices (channels, points, orbitals, orbitals)."""
        flat = matrices.reshape(*matrices.shape[:2], self._size**2)
        if self._phases is None:
            return flat[:, 0].take(self._places, axis=1)
        blocks = ((self._weights * self._phases.T.conj()) @ flat).real
        return self._signs * blocks.reshape(len(flat), -1).take(self._places_by_copy, axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the mesh, of values (channels, points, ...)."""
        return values[:, 0] if self._phases is None else np.tensordot(self._weights, values.real, (0, 1))

    def by_orbitals(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix's entries at the listed pairs of orbitals, alike for all images."""
        return matrix.take(self._places)
