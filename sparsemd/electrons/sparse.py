"""The O(N) solver: the Fermi expansion in the orthogonal basis, and the way back to the orbitals."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import ellpack
from ellpack import Matrix, Partition, Vector

from ..errors import CalculationError
from ..machine import Later
from .budget import MemoryBudget
from .choice import Race
from .expansion import Expansion, Plan
from .gap import estimate_gap
from .interface import BOND_ENERGY, LEAST_BOND, LEAST_ROOT, Filling, MatrixEntries, Triplets
from .occupation import Occupation, occupy, rough_mu
from .orthogonal import OrthogonalBasis
from .schedule import Depths, levels_needed
from .sparse_response import SparseResponse
from .thresholds import Thresholds, roughly

_ROW_OVERHEAD = 400  # what a nearly empty tile row costs, as in a vapour, in tile products
_HOT, _LOOSE = 0.7, 1e-3  # kT in eV and the threshold, for the first guess of μ
_WIDE_GAP = 2  # levels that it spares


def _row_work(expansion: Expansion) -> np.ndarray:
    """Roughly the tile products of each tile row in one level. Screening keeps it below the square of its tiles."""
    return 4 * expansion.w.divided_row_tiles().local ** 1.5


def _reach(hamiltonians: list[Matrix]) -> float:
    """A bound of the eigenvalues' size. Gershgorin's is twice too high, but that of a rough square only by a fifth."""
    if not all(math.isfinite(norm()) for norm in [one.row_norm_later() for one in hamiltonians]):
        raise CalculationError("The potential is not finite: the charges have diverged. Shorten the timestep.")
    rough = [(one.truncated(1e-3 * one.row_norm(), copy=False), one.row_norm()) for one in hamiltonians]
    squares = (one.multiply(one, symmetric=True, **roughly(1e-3 * norm**2 / 8)) for one, norm in rough)
    return 1.02 * max(square.spectral_bounds()[1] for square in squares) ** 0.5


class SparseMatrices:
    """Distributed matrices as vectors."""

    def __init__(self, rows: Partition, thresholds: Thresholds) -> None:
        self._rows, self._thresholds = rows, thresholds

    def diagonal(self, matrix: Matrix) -> np.ndarray:
        return matrix.divided_diagonal().local

    def to_triplets(self, matrix: Matrix) -> Triplets:
        return matrix.local_entries()

    def from_triplets(self, triplets: Triplets) -> Matrix:
        return ellpack.from_entries(*triplets, self._rows, self._thresholds.density / 2, self._thresholds.dtype)


class SparseSolver:
    """It keeps `depths` up to date."""

    def __init__(
        self,
        rows: Partition,
        filling: Filling,
        thresholds: Thresholds,
        least_levels: int,
        depths: Depths,
        budget: MemoryBudget,
    ) -> None:
        self.rows, self.filling, self._thresholds = rows, filling, thresholds
        self.matrices = SparseMatrices(rows, thresholds)
        self._least_levels, self._depths, self._budget = least_levels, depths, budget
        self._row_work: Vector | None = None

    @property
    def thresholds(self) -> Thresholds:
        return replace(self._thresholds, wide_gap=self._depths.spared >= _WIDE_GAP)

    @property
    def expects_soft_states(self) -> bool:
        return not self._depths.spared

    def row_work(self) -> Vector | None:
        return self._row_work

    def at(self, entries: MatrixEntries) -> SparseBasis:
        return SparseBasis(self, OrthogonalBasis(entries, self.rows, self.thresholds))

    def rough_mu(self, hamiltonians: list[Matrix]) -> float:
        """A first guess, from hot electrons at a loose threshold: their count is smooth, and takes few levels."""
        filling = replace(self.filling, thermal_energy=max(self.filling.thermal_energy, _HOT))
        rough = SparseSolver(self.rows, filling, Thresholds(_LOOSE, reference=True), 0, Depths(), self._budget)
        levels = Vector(np.array([one.divided_diagonal().local for one in hamiltonians]), self.rows.comm)
        filled, last = int(filling.electrons / filling.capacity), len(hamiltonians) * self.rows.size - 1
        guess = sum(levels.sorted_entry(min(max(0, one), last)) for one in (filled - 1, filled)) / 2  # as if none mixed
        shifted = [ellpack.combine([(1, one)], -guess, _LOOSE).astype(np.float32) for one in hamiltonians]
        return guess + rough_mu(functools.partial(rough._expand, shifted, _reach(shifted)), filling, _LOOSE)

    def run(self, race: Race, hamiltonians: list[Matrix]) -> None:
        reach, mu = _reach(hamiltonians), self.rough_mu(hamiltonians)
        race.start()
        self._expand(hamiltonians, reach, mu, race)

    def occupy(self, hamiltonians: list[Matrix]) -> Occupation:
        """The states of these Hamiltonians, whose zero is the guess of μ."""
        expand = functools.partial(self._expand, hamiltonians, _reach(hamiltonians))
        return occupy(expand, self.filling, self.thresholds)

    def _expand(self, hamiltonians: list[Matrix], reach: float, mu: float, race: Race | None = None) -> list[Expansion]:
        """Each channel's expansion at `mu`."""
        thermal_energy, depths = self.filling.thermal_energy, self._depths
        reach = max(reach + abs(mu), 1.0)
        levels = levels_needed(reach, thermal_energy, self.thresholds.tolerance, self._least_levels)
        amplifying = max(1, levels - depths.spared - bool(depths.spared))  # before a closing, few states feel the last
        plan = Plan(thermal_energy, levels, amplifying, reach, self.thresholds, self._budget, race)
        expansions = [Expansion(hamiltonian, mu, plan) for hamiltonian in hamiltonians]
        depths.spared = levels - max(expansion.taken for expansion in expansions)
        self._row_work = Vector(np.sum([_ROW_OVERHEAD + _row_work(one) for one in expansions], axis=0), self.rows.comm)
        return expansions


class SparseBasis:
    def __init__(self, solver: SparseSolver, basis: OrthogonalBasis) -> None:
        self._solver, self._basis = solver, basis

    def run(self, race: Race, potential: np.ndarray) -> None:
        """One expansion at a rough μ, for the race to count. It may end with DenseIsFaster."""
        self._solver.run(race, [self._basis.hamiltonian(channel) for channel in potential])

    def density(self, potential: np.ndarray, chemical_potential: float) -> SparseDensity:
        if math.isnan(chemical_potential):
            chemical_potential = self._solver.rough_mu([self._basis.hamiltonian(channel) for channel in potential])
        return SparseDensity(self._solver, self._basis, potential, chemical_potential)


class SparseDensity:
    def __init__(self, solver: SparseSolver, basis: OrthogonalBasis, potential: np.ndarray, guess: float) -> None:
        self._basis, self._thresholds = basis, solver.thresholds
        self._filling = filling = solver.filling
        self._capacity, self._guess = filling.capacity, guess

        # Energies are measured from the guess, so that errors in Z and in the count enter with ε − μ rather than ε.
        self._hamiltonians = hamiltonians = [
            basis.hamiltonian(channel - guess, solver.expects_soft_states) for channel in potential
        ]
        occupation = solver.occupy(hamiltonians)
        self._expansions, self._mu = occupation.expansions, occupation.mu
        self.chemical_potential = guess + occupation.mu + occupation.shift
        self.row_entries = occupation.matrices[0].row_entries_later()
        self._response = SparseResponse(basis, occupation, filling)

        expanded = self._band_energy([one.w for one in self._expansions], 0.5, 0.5)
        entropies = [one.soft.entropy().sum_later() for one in self._expansions if one.soft]
        unit, correction = self._capacity * filling.thermal_energy, occupation.correction
        self.entropy_term = unshifted = lambda: unit * sum(entropy() for entropy in entropies)
        self.free_energy = free_energy = lambda: expanded() - unshifted() + correction
        if correction:  # the entropy after the shift
            shifted = self._band_energy(occupation.matrices, 1, 0)
            self.entropy_term = lambda: shifted() - free_energy()

        cut = self._thresholds.cut("half", self._expansions[0].near)
        self._halves = [x.multiply(basis.factor_transposed, **cut) for x in occupation.matrices]
        self.populations = filling.capacity * np.array(list(map(basis.populations, occupation.diagonals, self._halves)))

    def _band_energy(self, matrices: list[Matrix], scale: float, shift: float) -> Later[float]:
        """Tr[X (H − μ)] + μ N for X = scale · `matrices` + shift."""
        traces, capacity, rest = [], self._capacity, (self._guess + self._mu) * self._filling.electrons
        for matrix, hamiltonian in zip(matrices, self._hamiltonians, strict=True):
            by_row = scale * (hamiltonian.divided_row_dots(matrix) - self._mu * matrix.divided_diagonal())
            traces.append((by_row + shift * (hamiltonian.divided_diagonal() - self._mu)).sum_later())
        return lambda: capacity * sum(trace() for trace in traces) + rest

    def _on_pattern(
        self, left: Matrix, half: Matrix, threshold: float, plus: Sequence[tuple[float, Matrix]] = ()
    ) -> Matrix:
        """left · X Zᵀ, which is symmetric, only where the forces and charges need it."""
        pattern = self._basis.overlap
        return left.multiply(
            half, scale=self._capacity, plus=plus, symmetric=True, pattern=pattern, threshold=threshold
        )

    def gap(self, estimate: bool) -> float:
        return estimate_gap(self._hamiltonians, self._mu, self._expansions, self._filling) if estimate else math.nan

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        basis, threshold, densities, weighted = self._basis, self._thresholds.density, [], list[tuple[float, Matrix]]()
        for hamiltonian, half in zip(self._hamiltonians, self._halves, strict=True):
            density = self._on_pattern(basis.factor, half, threshold / 5)
            left = basis.factor.multiply(hamiltonian, **self._thresholds.cut("weighted half", basis.near))
            weighted = [(1.0, self._on_pattern(left, half, 4 * threshold, [(self._guess, density), *weighted]))]
            densities.append(basis.entries.extract(density))
        return densities[0][None] if len(densities) == 1 else np.array(densities), basis.entries.extract(weighted[0][1])

    def bond_terms(self) -> np.ndarray:
        basis, total = self._basis, 0
        for half in self._halves:
            product = basis.rough_dual.multiply(half, scale=self._capacity, pattern=basis.overlap)
            total = total + basis.entries.extract(product) * basis.entries.extract(product.T)
        return len(self._halves) * np.asarray(total)

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        return self._response.populations(potential, fixed_mu)

    def softness(self) -> np.ndarray:
        return self._response.softness

    def couplings(self) -> tuple[Triplets, Triplets]:
        roots = [one.soft.excess / 3 for one in self._expansions if one.soft]
        bonds = self._squares([one.rough for one in self._expansions], LEAST_BOND, BOND_ENERGY)
        return bonds, self._squares(roots, LEAST_ROOT, 4 * self._filling.thermal_energy)

    def _squares(self, matrices: list[Matrix], least: float, energy: float) -> Triplets:
        parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for matrix in matrices:
            rows, columns, values = matrix.local_entries(least)
            parts.append((rows, columns, self._capacity / energy * values**2))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def matrix(self) -> Matrix:
        threshold = self._thresholds.density / 2
        return self._basis.dual.multiply(self._halves[0], scale=self._capacity, threshold=threshold).T

    def matrix_response(self, potential: np.ndarray) -> Matrix:
        return self._response.matrix(potential)
