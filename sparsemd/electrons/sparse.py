"""The O(N) solver: Z, the Fermi expansion in the orthogonal basis, and the way back to the orbitals."""

from __future__ import annotations

import functools
import math

import numpy as np

import ellpack
from ellpack import Entries, Matrix

from ..errors import CalculationError
from .expansion import Expansion, Plan, levels_needed
from .gap import estimate_gap
from .interface import Filling, MatrixEntries, Rows, Triplets
from .inverse import inverse_factor
from .memory import MemoryBudget
from .occupation import occupy
from .thresholds import Thresholds


def _row_work(expansion: Expansion) -> np.ndarray:
    """Roughly the tile products of each tile row in one level. Screening keeps it below the square of its tiles."""
    return 4 * expansion.w.row_tiles() ** 1.5


def _extrapolated(newer: Matrix, older: Matrix | None = None) -> Matrix:
    return newer if older is None else ellpack.combine([(2, newer), (-1, older)])


class SparseMatrices:
    """Distributed matrices as vectors."""

    def __init__(self, rows: Rows, thresholds: Thresholds) -> None:
        self._rows, self._thresholds = rows, thresholds

    def dot(self, a: Matrix, b: Matrix) -> float:
        return a.dot(b)

    def diagonal(self, matrix: Matrix) -> np.ndarray:
        return matrix.diagonal()[self._rows.place_of]

    def to_triplets(self, matrix: Matrix) -> Triplets:
        rows, columns, values = matrix.local_entries()
        orbital_at = self._rows.orbital_at
        return orbital_at[rows], orbital_at[columns], values

    def from_triplets(self, triplets: Triplets) -> Matrix:
        place_of, partition, thresholds = self._rows.place_of, self._rows.partition, self._thresholds
        rows, columns = place_of[triplets[0]], place_of[triplets[1]]
        return ellpack.from_entries(rows, columns, triplets[2], partition, thresholds.density / 2, thresholds.dtype)


class SparseSolver:
    def __init__(
        self, rows: Rows, filling: Filling, threshold: float, least_levels: int | None, budget: MemoryBudget
    ) -> None:
        self.rows, self.filling, self.thresholds = rows, filling, Thresholds(threshold)
        self.matrices = SparseMatrices(rows, self.thresholds)
        self._least_levels, self._budget = least_levels or 0, budget
        self._row_work: np.ndarray | None = None
        self.forget()

    def forget(self) -> None:
        self._factors: list[Matrix] = []  # Z of the last two geometries, the newer first
        self._inverses: list[list[Matrix]] = [[] for _ in range(self.filling.channels)]  # by channel and level
        self._older_inverses: list[list[Matrix]] = [[] for _ in self._inverses]
        self._levels = 0

    def row_work(self) -> np.ndarray | None:
        return self._row_work

    def at(self, entries: MatrixEntries) -> SparseBasis:
        """Starts are extrapolated from two geometries. The last one's alone lags, and since small corrections are lost
        to truncation, the lag would survive and act as friction."""
        start = _extrapolated(*self._factors) if self._factors else None
        for channel, (newer, older) in enumerate(zip(self._inverses, self._older_inverses, strict=True)):
            self._inverses[channel] = [_extrapolated(*pair) for pair in zip(newer, older, strict=False)] + newer[
                len(older) :
            ]
            self._older_inverses[channel] = newer
        self._factors = self._factors[:1]
        basis = SparseBasis(self, entries, start)
        self._factors.insert(0, basis.factor)
        return basis

    def expand(self, hamiltonians: list[Matrix], bounds: tuple[float, float], mu: float) -> list[Expansion]:
        """Each channel's expansion at `mu`, started from the last ones."""
        thermal_energy, reach = self.filling.thermal_energy, max(mu - bounds[0], bounds[1] - mu, 1.0)
        least, ample = (
            max(self._least_levels, levels_needed(margin * reach, thermal_energy, self.thresholds))
            for margin in (1, 1.3)
        )
        if not least <= self._levels <= ample:  # the margin keeps the count from flickering
            self._levels = least
            self._inverses, self._older_inverses = [[] for _ in hamiltonians], [[] for _ in hamiltonians]
        plan = Plan(thermal_energy, self._levels, reach, self.thresholds, self._budget)
        expansions = [
            Expansion(hamiltonian, mu, plan, starts)
            for hamiltonian, starts in zip(hamiltonians, self._inverses, strict=True)
        ]
        self._inverses = [[level.inverse for level in expansion.levels] for expansion in expansions]
        self._row_work = np.sum([_row_work(expansion) for expansion in expansions], axis=0)
        return expansions


class SparseBasis:
    def __init__(self, solver: SparseSolver, entries: MatrixEntries, previous_factor: Matrix | None) -> None:
        self.solver, rows, thresholds = solver, solver.rows, solver.thresholds
        self.entries = Entries(entries.rows, entries.columns, rows.partition, place_of=rows.place_of)
        self.overlap, self._bare = (
            self.entries.assemble(values, thresholds.overlap / 8, thresholds.dtype, symmetric=True)
            for values in (entries.overlap, entries.hamiltonian)
        )
        self.factor = inverse_factor(self.overlap, previous_factor, thresholds)  # Z
        self.factor_transposed = self.factor.T

    @functools.cached_property
    def pattern(self) -> Matrix:
        """Has a tile wherever S or H0 does."""
        return ellpack.combine([(1, self.overlap), (math.pi / 30, self._bare)])

    @functools.cached_property
    def dual(self) -> Matrix:
        """S Z, to the accuracy of the response."""
        return self.overlap.multiply(self.factor, threshold=self.solver.thresholds.stored)

    def orthogonalised(self, potential: np.ndarray) -> Matrix:
        """Zᵀ (H0 + S (v_μ + v_ν)/2) Z."""
        threshold = self.solver.thresholds.hamiltonian
        half = self.overlap.scale_rows(self.solver.rows.to_rows(potential) / 2, threshold / 4)
        hamiltonian = ellpack.combine([(1, self._bare), (1, half), (1, half.T)], threshold=threshold / 2)
        right = hamiltonian.multiply(self.factor, threshold=threshold)
        return self.factor_transposed.multiply(right, symmetric=True, threshold=threshold)

    def density(self, potential: np.ndarray, chemical_potential: float) -> SparseDensity:
        if not np.isfinite(potential.sum()):
            raise CalculationError("The potential is not finite: the charges have diverged. Shorten the timestep.")
        if math.isnan(chemical_potential):  # fill the orthogonalised orbitals as if they did not mix
            filling = self.solver.filling
            levels = np.sort([self.orthogonalised(channel).diagonal() for channel in potential], axis=None)
            filled = int(filling.electrons / filling.capacity)
            chemical_potential = float(levels[max(0, filled - 1) : filled + 1].mean())
        return SparseDensity(self, potential, chemical_potential)


class SparseDensity:
    def __init__(self, basis: SparseBasis, potential: np.ndarray, guess: float) -> None:
        solver = basis.solver
        self._basis, self._rows, self._thresholds, filling = basis, solver.rows, solver.thresholds, solver.filling
        self._capacity, self._guess, threshold = filling.capacity, guess, solver.thresholds.final

        # Energies are measured from the guess, so that errors in Z and in the count enter with ε − μ rather than ε.
        self._hamiltonians = hamiltonians = [basis.orthogonalised(channel - guess) for channel in potential]
        lows, highs = zip(*(hamiltonian.spectral_bounds() for hamiltonian in hamiltonians), strict=True)
        occupation = occupy(
            functools.partial(solver.expand, hamiltonians, (min(lows), max(highs))), filling, self._thresholds
        )
        self._expansions, self._mu = occupation.expansions, occupation.mu
        self.chemical_potential = guess + occupation.mu + occupation.shift
        self.row_entries = occupation.matrices[0].row_entries()

        def band_energy(matrices: list[Matrix], shift: float) -> float:
            """Tr[X (H − μ)] + μ N for X = `matrices` + `shift`, times the capacity of a state."""
            total = 0.0
            for matrix, hamiltonian in zip(matrices, hamiltonians, strict=True):
                total += hamiltonian.dot(matrix) - self._mu * matrix.trace()
                total += shift * (hamiltonian.trace() - self._mu * matrix.shape[0])
            return total

        reference = (guess + self._mu) * filling.electrons
        unshifted = self._capacity / 2 * band_energy([one.w for one in self._expansions], 1) + reference
        self.entropy_term = self._capacity * filling.thermal_energy * sum(one.entropy for one in self._expansions)
        self.free_energy = unshifted - self.entropy_term + occupation.correction
        if occupation.correction:
            self.entropy_term = self._capacity * band_energy(occupation.matrices, 0) + reference - self.free_energy

        self._halves = [x.multiply(basis.factor_transposed, threshold=threshold) for x in occupation.matrices]
        self._densities = [self._on_pattern(basis.factor, half, threshold / 2) for half in self._halves]
        populations = np.array([density.row_dots(basis.overlap) for density in self._densities])
        self.populations = populations[:, self._rows.place_of]

    def _on_pattern(self, left: Matrix, half: Matrix, threshold: float) -> Matrix:
        """left · X Zᵀ, which is symmetric, only where the forces and charges need it."""
        pattern = self._basis.pattern
        return left.multiply(half, scale=self._capacity, symmetric=True, pattern=pattern, threshold=threshold)

    def gap(self, estimate: bool) -> float:
        filling = self._basis.solver.filling
        return estimate_gap(self._hamiltonians, self._mu, self._expansions, filling) if estimate else math.nan

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        basis, threshold = self._basis, self._thresholds.hamiltonian
        weighted = [(self._guess, density) for density in self._densities]
        for hamiltonian, half in zip(self._hamiltonians, self._halves, strict=True):
            left = basis.factor.multiply(hamiltonian, threshold=threshold)
            weighted.append((1, self._on_pattern(left, half, threshold)))
        densities = np.array([basis.entries.extract(density) for density in self._densities])
        return densities, basis.entries.extract(ellpack.combine(weighted, threshold=0))

    def bond_terms(self) -> np.ndarray:
        basis, total = self._basis, 0
        for half in self._halves:
            product = basis.dual.multiply(half, scale=self._capacity, pattern=basis.pattern)
            total = total + basis.entries.extract(product) * basis.entries.extract(product.T)
        return len(self._halves) * np.asarray(total)

    def cost(self) -> float:
        return sum((1 + len(one.levels)) * float(_row_work(one).sum()) for one in self._expansions)

    # The response

    def _changes(self, potential: np.ndarray) -> list[tuple[float, Matrix]]:
        """The change of each channel's occupation matrix at fixed μ, as a factor and a matrix of order 1."""
        basis, threshold, changes = self._basis, self._thresholds.response, []
        size = max(float(abs(potential).max()), 1e-300)
        for expansion, channel in zip(self._expansions, potential, strict=True):
            scaled = basis.dual.scale_rows(self._rows.to_rows(channel) / size / 2, threshold / 2)
            half = basis.factor_transposed.multiply(scaled, threshold=threshold / 2)
            perturbation = ellpack.combine([(1, half), (1, half.T)], threshold=threshold)
            change, factor = expansion.response(perturbation)
            changes.append((size * factor * self._capacity / 2, change))
        return changes

    def _populations_of(self, matrix: Matrix) -> np.ndarray:
        """The diagonal of Z · matrix · (S Z)ᵀ."""
        basis = self._basis
        left = basis.factor.multiply(matrix, pattern=basis.dual, threshold=self._thresholds.response / 8)
        return left.row_dots(basis.dual)[self._rows.place_of]

    @functools.cached_property
    def _fermi_surface(self) -> list[tuple[float, Matrix] | None]:
        """Where one added electron goes in each channel: ∝ Y. With a gap Y is noise, and nothing is divided by it."""
        ys = [one.y for one in self._expansions]
        traces = [0.0 if y is None else y.trace() for y in ys]
        noise = 30 * self._thresholds.count_noise(len(self._rows.place_of))
        return [
            None if y is None or trace < noise else (size / sum(traces), y / size)
            for y, trace in zip(ys, traces, strict=True)
            for size in [1.0 if y is None else y.row_norm()]
        ]

    @functools.cached_property
    def _added_electron(self) -> np.ndarray:
        zero = np.zeros(len(self._rows.place_of))
        return np.array([part[0] * self._populations_of(part[1]) if part else zero for part in self._fermi_surface])

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        if not fixed_mu:  # a constant changes nothing, so leave out the one that would cost the most accuracy
            added = self._added_electron
            potential = potential - ((added * potential).sum() / added.sum() if added.any() else potential.mean())
        change = np.array([factor * self._populations_of(matrix) for factor, matrix in self._changes(potential)])
        return change if fixed_mu or not added.any() else change - added * (change.sum() / added.sum())

    # The whole matrix D S

    def matrix(self) -> Matrix:
        threshold = self._thresholds.density / 2
        dual = self._basis.overlap.multiply(self._basis.factor, threshold=self._thresholds.overlap)
        return dual.multiply(self._halves[0], scale=self._capacity, threshold=threshold).T

    def matrix_response(self, potential: np.ndarray) -> Matrix:
        basis, threshold, surface = self._basis, self._thresholds.response, self._fermi_surface[0]
        ((factor, change),) = self._changes(potential - potential.mean())
        if surface:
            change = ellpack.combine([(1, change), (-change.trace() * surface[0], surface[1])], threshold=threshold)
        product = basis.factor.multiply(change, threshold=threshold / 4).multiply(basis.dual.T, threshold=threshold / 4)
        return ellpack.combine([(factor, product)], threshold=0)
