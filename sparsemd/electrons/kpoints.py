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
        """The flat m of one of each pair k and −k, whose states are conjugate; and how many points each stands for."""
        own = np.arange(self.copies)
        opposite = np.ravel_multi_index(tuple((-self.shifts(own) - self.halves).T), self.counts, mode="wrap")
        return own[own <= opposite], np.where(own == opposite, 1, 2)[own <= opposite]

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
        self._kpoints, self._at_gamma, self._size = kpoints, kpoints == GAMMA, len(entries.place_of)
        self._points, self._weights = kpoints.distinct[0], kpoints.distinct[1] / kpoints.copies
        self._places = entries.rows.astype(np.intp) * self._size + entries.columns
        if not self._at_gamma:
            copies, self._signs = kpoints.reached(entries.shifts)
            self._places_by_copy = copies * self._size**2 + self._places
            turns = kpoints.shifts(np.arange(kpoints.copies)) @ np.divide(kpoints.halves, kpoints.counts) / 2
            self._twist = np.exp(2j * np.pi * turns)[:, None]  # the phase of each copy at the point m = 0

    def _transformed(self, by_copy: np.ndarray) -> np.ndarray:
        """Σ_R exp(2πi m·R/n) of an array (copies, ...), for each m."""
        from scipy.fft import ifftn  # clusters need not wait for it to load

        on_mesh = by_copy.reshape(*self._kpoints.counts, *by_copy.shape[1:])
        return ifftn(on_mesh, axes=(0, 1, 2), norm="forward", overwrite_x=True).reshape(by_copy.shape)

    def matrices(self, values: np.ndarray) -> np.ndarray:
        size, copies = self._size, self._kpoints.copies
        if self._at_gamma:
            return np.asarray(np.bincount(self._places, values, size**2), float).reshape(1, size, size)
        by_copy = np.bincount(self._places_by_copy, self._signs * values, copies * size**2).reshape(copies, size**2)
        sums = self._transformed(self._twist * by_copy)[self._points].reshape(len(self._points), size, size)
        return sums.real.copy() if self._kpoints.real else sums

    def entries(self, matrices: np.ndarray) -> np.ndarray:
        """(channels, entries): the way back, from matrices (channels, points, orbitals, orbitals)."""
        flat = matrices.reshape(*matrices.shape[:2], self._size**2)
        if self._at_gamma:
            return flat[:, 0].take(self._places, axis=1)
        by_point = np.zeros((self._kpoints.copies, len(flat), self._size**2), complex)
        by_point[self._points] = self._weights[:, None, None] * flat.swapaxes(0, 1).conj()
        by_copy = (self._twist[:, None] * self._transformed(by_point)).real
        return self._signs * by_copy.swapaxes(0, 1).reshape(len(flat), -1).take(self._places_by_copy, axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the mesh, of values (channels, points, ...)."""
        return values[:, 0] if self._at_gamma else np.tensordot(self._weights, values.real, (0, 1))

    def by_orbitals(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix's entries at the listed pairs of orbitals, alike for all images."""
        return matrix.take(self._places)
