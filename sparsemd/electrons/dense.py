"""Diagonalisation, for small systems and as the check. Rank 0 has all rows, and the others learn only numbers."""

from __future__ import annotations

import functools

import numpy as np

from ellpack import Partition, Vector

from ..machine import sent
from ..ranks import root_and_all
from .eigenstates import Eigenstates
from .interface import BOND_ENERGY, LEAST_BOND, LEAST_ROOT, Filling, MatrixEntries, Triplets
from .kpoints import GAMMA, BlochSums, KPoints


class DenseMatrices:
    """NumPy matrices as the local parts of vectors."""

    def __init__(self, rows: Partition) -> None:
        self._size, self._comm = rows.local.stop - rows.local.start, rows.comm

    def diagonal(self, matrix: Vector) -> np.ndarray:
        return matrix.local.diagonal()

    def to_triplets(self, matrix: Vector) -> Triplets:
        rows, columns = np.nonzero(matrix.local)
        return rows, columns, matrix.local[rows, columns]

    def from_triplets(self, triplets: Triplets) -> Vector:
        rows, columns, values = sent(self._comm, np.zeros(len(triplets[0]), int), *triplets)
        matrix = np.zeros((self._size, self._size))
        matrix[rows, columns] = values
        return Vector(matrix, self._comm)


class DenseSolver:
    def __init__(self, rows: Partition, filling: Filling, response_dtype: type, kpoints: KPoints = GAMMA) -> None:
        self.rows, self.filling, self.kpoints = rows, filling, kpoints
        self.response_dtype = response_dtype if kpoints.real else np.result_type(response_dtype, np.complex64)
        self.matrices = DenseMatrices(rows)

    def at(self, entries: MatrixEntries) -> DenseBasis:
        return DenseBasis(self, entries)

    def row_work(self) -> None:
        return None


class DenseBasis:
    """S and H0 are (points, orbitals, orbitals). What depends on the spin has the channels in front of that."""

    def __init__(self, solver: DenseSolver, entries: MatrixEntries) -> None:
        self.rows, self.filling, self.response_dtype = solver.rows, solver.filling, solver.response_dtype
        self.sums, self._multiplicity = BlochSums(entries, solver.kpoints), solver.kpoints.distinct[1]
        self.overlap, self.hamiltonian = self.sums.matrices(entries.overlap), self.sums.matrices(entries.hamiltonian)

    def hamiltonians(self, potential: np.ndarray) -> np.ndarray:
        half = potential[:, None] / 2
        hamiltonians = (half[..., None] + half[..., None, :]) * self.overlap
        hamiltonians += self.hamiltonian
        return hamiltonians

    def density(self, potential: np.ndarray, chemical_potential: float) -> DenseDensity:
        def solve() -> Eigenstates:
            hamiltonians = self.hamiltonians(potential)
            return Eigenstates(hamiltonians, self.overlap, self.filling, chemical_potential, self._multiplicity)

        states, numbers = root_and_all(
            self.rows.comm,
            solve,
            lambda states: (states.free_energy, states.entropy_term, states.chemical_potential, states.gap),
        )
        return DenseDensity(self, states or _NoStates(self.filling.channels, len(self.overlap)), *numbers)


class _NoStates:
    """Those of a rank without rows."""

    def __init__(self, channels: int, points: int) -> None:
        self.energies = self.occupations = self.softness = np.empty((channels, points, 0))
        self.vectors = np.empty((channels, points, 0, 0))

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        return self.vectors

    def response(self, perturbation: np.ndarray, fixed_mu: bool) -> np.ndarray:
        return perturbation


class DenseDensity:
    def __init__(
        self, basis: DenseBasis, states: Eigenstates | _NoStates, energy: float, entropy: float, mu: float, gap: float
    ) -> None:
        self._basis, self._states, self._gap, self.chemical_potential = basis, states, gap, mu
        self._sums, self._density = basis.sums, states.weighted(states.occupations)
        self.populations = self._sums.mean(np.einsum("ckij,kij->cki", self._density, basis.overlap.conj()))
        self.free_energy, self.entropy_term = lambda: energy, lambda: entropy
        self.row_entries = lambda: float(basis.rows.size)

    def gap(self, estimate: bool) -> float:
        return self._gap

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Cᵀ and (S C)†, in the precision of the response."""
        dtype = self._basis.response_dtype
        vectors: np.ndarray = self._states.vectors.swapaxes(2, 3).astype(dtype)
        return vectors, vectors.conj() @ self._basis.overlap.astype(dtype)

    def _left_response(self, potential: np.ndarray, fixed_mu: bool) -> np.ndarray:
        """(C f₁)ᵀ, whose transpose gives D₁ S when multiplied by (S C)†."""
        vectors, duals = self._pairs
        perturbation = (duals * potential.astype(duals.dtype)[:, None, None]) @ vectors.swapaxes(2, 3)
        return self._states.response(perturbation, fixed_mu).conj() @ vectors

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        change = np.einsum("ckji,ckji->cki", self._left_response(potential, fixed_mu), self._pairs[1])
        return self._sums.mean(change).astype(float)

    def softness(self) -> np.ndarray:
        vectors, duals = self._pairs
        return self._sums.mean(np.einsum("ckj,ckji->cki", self._states.softness, vectors * duals))

    def couplings(self) -> tuple[Triplets, Triplets]:
        """With Mulliken's M∘Mᵀ for the entrywise square of a matrix M = C m (S C)†."""
        states, filling = self._states, self._basis.filling
        signs = 2 * states.occupations / filling.capacity - 1
        roots = (4 * filling.thermal_energy / filling.capacity * states.softness) ** 0.5
        bonds = self._squares(signs, LEAST_BOND, BOND_ENERGY)
        return bonds, self._squares(roots, LEAST_ROOT, 4 * filling.thermal_energy)

    def _squares(self, weights: np.ndarray, least: float, energy: float) -> Triplets:
        (vectors, duals), used = self._pairs, (abs(weights) > least).any(axis=(0, 1))
        weighted = weights[:, :, used, None].astype(duals.dtype) * duals[:, :, used]
        squares = self._times_transpose(vectors[:, :, used].swapaxes(2, 3) @ weighted)
        rows, columns = np.nonzero(squares > least**2)
        return rows, columns, self._basis.filling.capacity / energy * squares[rows, columns]

    def _times_transpose(self, matrices: np.ndarray) -> np.ndarray:
        """M∘Mᵀ, summed over the channels. Its mean over the points is its sum over the images."""
        return self._sums.mean(np.einsum("ckij,ckji->kij", matrices, matrices)[None])[0]

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        energy_density = self._states.weighted(self._states.occupations * self._states.energies)
        return self._sums.entries(self._density), self._sums.entries(energy_density).sum(axis=0)

    def bond_terms(self) -> np.ndarray:
        products = self._density @ self._basis.overlap
        return len(products) * self._sums.by_orbitals(self._times_transpose(products))

    def matrix(self) -> Vector:
        return Vector(self._sums.mean(self._density @ self._basis.overlap)[0], self._basis.rows.comm)

    def matrix_response(self, potential: np.ndarray) -> Vector:
        change = self._left_response(potential, False).swapaxes(2, 3) @ self._pairs[1]
        return Vector(self._sums.mean(change)[0].astype(float), self._basis.rows.comm)
