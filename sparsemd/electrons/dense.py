"""Diagonalisation, for small systems and as the check. Every rank holds the whole matrices."""

from __future__ import annotations

import functools

import numpy as np

from ellpack import Communicator

from .eigenstates import Eigenstates
from .interface import BOND_ENERGY, LEAST_BOND, LEAST_ROOT, Filling, MatrixEntries, Rows, Triplets


class DenseMatrices:
    """NumPy matrices as vectors."""

    def __init__(self, size: int, comm: Communicator) -> None:
        self._size, self._comm = size, comm

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.vdot(a, b))

    def diagonal(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.diagonal()

    def to_triplets(self, matrix: np.ndarray) -> Triplets:
        rows, columns = np.nonzero(matrix * (self._comm.rank == 0))
        return rows, columns, matrix[rows, columns]

    def from_triplets(self, triplets: Triplets) -> np.ndarray:
        matrix = np.zeros((self._size, self._size))
        matrix[triplets[0], triplets[1]] = triplets[2]
        return self._comm.sum(matrix)


class DenseSolver:
    def __init__(self, rows: Rows, filling: Filling, response_dtype: type) -> None:
        self.rows, self.filling, self.response_dtype = rows, filling, response_dtype
        self.matrices = DenseMatrices(len(rows.place_of), rows.partition.comm)

    def at(self, entries: MatrixEntries) -> DenseBasis:
        return DenseBasis(self, entries)

    def row_work(self) -> None:
        return None


class DenseBasis:
    def __init__(self, solver: DenseSolver, entries: MatrixEntries) -> None:
        rows, self.filling, self.response_dtype = solver.rows, solver.filling, solver.response_dtype
        size, comm = len(rows.place_of), rows.partition.comm
        self._places = entries.rows.astype(np.intp) * size + entries.columns
        self.own_rows = rows.owns(np.arange(size))
        self._owned = self.own_rows[entries.rows] if comm.size > 1 else 1.0
        self.overlap, self.hamiltonian = (
            comm.sum(np.asarray(np.bincount(self._places, values * self._owned, size**2), float)).reshape(size, size)
            for values in (entries.overlap, entries.hamiltonian)
        )

    def extract(self, matrices: np.ndarray) -> np.ndarray:
        """The listed entries of a matrix, or of one for each channel."""
        return matrices.reshape(*matrices.shape[:-2], -1).take(self._places, axis=-1) * self._owned

    def hamiltonians(self, potential: np.ndarray) -> np.ndarray:
        """H of each channel."""
        half = potential / 2
        hamiltonians = half[:, :, None] + half[:, None, :]
        hamiltonians *= self.overlap
        hamiltonians += self.hamiltonian
        return hamiltonians

    def density(self, potential: np.ndarray, chemical_potential: float) -> DenseDensity:
        states = Eigenstates(self.hamiltonians(potential), self.overlap, self.filling, chemical_potential)
        return DenseDensity(self, states)


class DenseDensity:
    def __init__(self, basis: DenseBasis, states: Eigenstates) -> None:
        self._basis, self._states = basis, states
        self._density = states.weighted(states.occupations)
        self.populations = np.einsum("cij,ij->ci", self._density, basis.overlap)
        self.free_energy, self.entropy_term = states.free_energy, states.entropy_term
        self.chemical_potential, self.row_entries = states.chemical_potential, float(len(basis.overlap))

    def gap(self, estimate: bool) -> float:
        return self._states.gap

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Cᵀ and (S C)ᵀ, in the precision of the response."""
        dtype = self._basis.response_dtype
        vectors: np.ndarray = self._states.vectors.swapaxes(1, 2).astype(dtype)
        return vectors, vectors @ self._basis.overlap.astype(dtype)

    def _left_response(self, potential: np.ndarray, fixed_mu: bool) -> np.ndarray:
        """(C f₁)ᵀ, whose transpose gives D₁ S when multiplied by (S C)ᵀ."""
        vectors, duals = self._pairs
        perturbation = (duals * potential.astype(duals.dtype)[:, None]) @ vectors.swapaxes(1, 2)
        return self._states.response(perturbation, fixed_mu) @ vectors

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        return np.einsum("cji,cji->ci", self._left_response(potential, fixed_mu), self._pairs[1]).astype(float)

    def softness(self) -> np.ndarray:
        vectors, duals = self._pairs
        return np.einsum("cj,cji->ci", self._states.softness, vectors * duals)

    def couplings(self) -> tuple[Triplets, Triplets]:
        """With Mulliken's M∘Mᵀ for the entrywise square of a matrix M = C m (S C)ᵀ."""
        states, filling = self._states, self._basis.filling
        signs = 2 * states.occupations / filling.capacity - 1
        roots = (4 * filling.thermal_energy / filling.capacity * states.softness) ** 0.5
        bonds = self._squares(signs, LEAST_BOND, BOND_ENERGY)
        return bonds, self._squares(roots, LEAST_ROOT, 4 * filling.thermal_energy)

    def _squares(self, weights: np.ndarray, least: float, energy: float) -> Triplets:
        (vectors, duals), used = self._pairs, (abs(weights) > least).any(axis=0)
        matrices = vectors[:, used].swapaxes(1, 2) @ (weights[:, used, None].astype(duals.dtype) * duals[:, used])
        squares = np.einsum("cij,cji->ij", matrices, matrices)
        rows, columns = np.nonzero((squares > least**2) & self._basis.own_rows[:, None])
        return rows, columns, self._basis.filling.capacity / energy * squares[rows, columns]

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        energy_density = self._states.weighted(self._states.occupations * self._states.energies)
        return self._basis.extract(self._density), self._basis.extract(energy_density).sum(axis=0)

    def bond_terms(self) -> np.ndarray:
        products = self._density @ self._basis.overlap
        return self._basis.extract(len(products) * np.einsum("cij,cji->ij", products, products))

    def matrix(self) -> np.ndarray:
        return self._density[0] @ self._basis.overlap

    def matrix_response(self, potential: np.ndarray) -> np.ndarray:
        return (self._left_response(potential, False)[0].T @ self._pairs[1][0]).astype(float)
