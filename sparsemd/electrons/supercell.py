"""A mesh of k-points for the sparse solver: a supercell whose copies move alike, with results for one cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ellpack import Partition, Vector

from ..machine import TILE
from .interface import Basis, Density, Matrices, MatrixEntries, Solver, Triplets
from .kpoints import KPoints


@dataclass
class _Entries:
    place_of: np.ndarray
    partners: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    overlap: np.ndarray
    hamiltonian: np.ndarray
    shifts: np.ndarray  # all zero, since the supercell is sampled at Γ


class SupercellSolver:
    """`make` gives the solver for the supercell's rows. The copies of a tile follow each other, on that tile's rank."""

    def __init__(
        self, rows: Partition, kpoints: KPoints, matrices: Matrices, make: Callable[[Partition], Solver]
    ) -> None:
        self.rows, self.kpoints, self.matrices = rows, kpoints, matrices
        size = rows.size * kpoints.copies
        bounds = np.where(rows.bounds < rows.tiles, rows.bounds * kpoints.copies, -(-size // TILE))
        self._large = Partition(size, rows.comm, bounds=bounds, rounding=rows.rounding)
        self.inner = make(self._large)
        self.own = self.rows_of_copies(rows.numbering.own) - self._large.local.start

    def _width(self, tile: np.ndarray) -> np.ndarray:
        return np.minimum(TILE, self.rows.size - TILE * tile)

    def rows_of_copies(self, rows: np.ndarray) -> np.ndarray:
        """(copies, rows): where these rows of the cell lie in the supercell."""
        tile, within = np.divmod(rows, TILE)
        return TILE * self.kpoints.copies * tile + np.arange(self.kpoints.copies)[:, None] * self._width(tile) + within

    def in_cell(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The copy of each of these rows of the supercell, and its row in the cell."""
        tile, rest = np.divmod(rows, TILE * self.kpoints.copies)
        copy, within = np.divmod(rest, self._width(tile))
        return copy, TILE * tile + within

    def at(self, entries: MatrixEntries) -> SupercellBasis:
        kpoints, listed, copies = self.kpoints, len(entries.place_of), range(self.kpoints.copies)
        reached = [kpoints.reached(entries.shifts + start) for start in kpoints.shifts(np.array(copies))]
        signs = np.array([sign for _, sign in reached], np.int8)
        repeated = _Entries(
            self.rows_of_copies(entries.place_of).ravel(),
            entries.partners,
            np.concatenate([copy * listed + entries.rows for copy in copies]).astype(np.int32),
            np.concatenate([copy * listed + entries.columns for copy, _ in reached]).astype(np.int32),
            (signs * entries.overlap).ravel(),
            (signs * entries.hamiltonian).ravel(),
            np.broadcast_to(0, (signs.size, 3)),
        )
        return SupercellBasis(self, self.inner.at(repeated), entries, signs)

    def row_work(self) -> Vector | None:
        if (work := self.inner.row_work()) is None:
            return None
        tiles = (self._large.first + np.arange(len(work.local))) // self.kpoints.copies - self.rows.first
        return work.like(np.bincount(tiles, work.local, self.rows.local_tiles) / self.kpoints.copies)


@dataclass(frozen=True)
class SupercellBasis:
    solver: SupercellSolver
    inner: Basis
    entries: MatrixEntries  # of the cell
    signs: np.ndarray  # (copies, entries)

    def density(self, potential: np.ndarray, chemical_potential: float) -> SupercellDensity:
        return SupercellDensity(self, self.inner.density(np.tile(potential, len(self.signs)), chemical_potential))


class SupercellDensity:
    """Means over the copies, which differ only by truncation."""

    def __init__(self, basis: SupercellBasis, inner: Density) -> None:
        self._basis, self._solver, self._inner = basis, basis.solver, inner
        self._copies = copies = basis.solver.kpoints.copies
        self.populations, self.chemical_potential = self._mean(inner.populations), inner.chemical_potential
        self.free_energy = lambda: inner.free_energy() / copies
        self.entropy_term = lambda: inner.entropy_term() / copies
        self.row_entries = inner.row_entries

    def _mean(self, by_row: np.ndarray) -> np.ndarray:
        return by_row[:, self._solver.own].mean(axis=1)

    def _repeated(self, by_row: np.ndarray) -> np.ndarray:
        repeated = np.empty((len(by_row), self._solver.own.size))
        repeated[:, self._solver.own] = by_row[:, None]
        return repeated

    def gap(self, estimate: bool) -> float:
        return self._inner.gap(estimate)

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        return self._mean(self._inner.response(self._repeated(potential), fixed_mu))

    def softness(self) -> np.ndarray:
        return self._mean(self._inner.softness())

    def couplings(self) -> tuple[Triplets, Triplets]:
        bonds, soft = (
            (self._solver.in_cell(rows)[1], self._solver.in_cell(columns)[1], values / self._copies)
            for rows, columns, values in self._inner.couplings()
        )
        return bonds, soft

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        signs = self._basis.signs
        density, weighted = (
            (signs * one.reshape(*one.shape[:-1], *signs.shape)).mean(axis=-2) for one in self._inner.at_entries()
        )
        return density, weighted

    def bond_terms(self) -> np.ndarray:
        """Summed over the copies of the second orbital."""
        entries, terms = self._basis.entries, self._inner.bond_terms().reshape(self._basis.signs.shape).mean(axis=0)
        places = entries.rows.astype(np.int64) * len(entries.place_of) + entries.columns
        _, pair = np.unique(places, return_inverse=True)
        _, once = np.unique(pair * self._copies + self._solver.kpoints.reached(entries.shifts)[0], return_index=True)
        return np.bincount(pair[once], terms[once])[pair]

    def _within_cell(self, matrix: Any) -> Any:
        rows, columns, values = self._solver.inner.matrices.to_triplets(matrix)
        (row_copy, rows), (column_copy, columns) = self._solver.in_cell(rows), self._solver.in_cell(columns)
        kept = row_copy == column_copy
        return self._solver.matrices.from_triplets((rows[kept], columns[kept], values[kept] / self._copies))

    def matrix(self) -> Any:
        return self._within_cell(self._inner.matrix())

    def matrix_response(self, potential: np.ndarray) -> Any:
        return self._within_cell(self._inner.matrix_response(self._repeated(potential)))
