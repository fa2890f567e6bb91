"""What the rest of the program asks of the electrons, whether they come from the expansion or from eigenvalues.

Orbitals are numbered as the rows of the matrices. Arrays of the shape (channels, rows) hold a rank's own. A potential v
enters as H = H0 + S (v_μ + v_ν)/2. There is one channel that holds both spins, or one for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ellpack import Vector

from ..machine import Later

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values
# Of `Density.couplings`: A = W∘W/BOND_ENERGY and B = β (√Y∘√Y)/4 for each electron of a state, from the larger entries.
BOND_ENERGY = 24.0  # eV, twice a typical distance from a bonding to an antibonding state
LEAST_BOND, LEAST_ROOT = 0.03, 0.003  # entries of W and of √Y


@dataclass(frozen=True)
class Filling:
    """How the states are occupied."""

    electrons: float
    thermal_energy: float  # kT, eV
    channels: int
    reservoir: float | None = None  # a fixed μ, which then decides the electrons; for diagonalisation only

    @property
    def capacity(self) -> float:
        """Electrons in a full state."""
        return 2 / self.channels


class MatrixEntries(Protocol):
    """S and H0 as lists that cover this rank's rows. Repeated positions add up."""

    place_of: np.ndarray  # the row of each listed orbital
    partners: tuple[int, ...]  # the ranks that own those rows, or have listed some of this rank's
    rows: np.ndarray
    columns: np.ndarray
    overlap: np.ndarray
    hamiltonian: np.ndarray

    @property
    def shifts(self) -> np.ndarray:
        """(entries, 3): the lattice vector R to the image of the column's orbital, in whole cells."""


class Density(Protocol):
    """The thermal density matrix D of one Hamiltonian."""

    populations: np.ndarray  # (channels, rows), the diagonal of D S
    chemical_potential: float
    free_energy: Later[float]  # Σ Tr[D H] − T·S
    entropy_term: Later[float]  # T·S
    row_entries: Later[float]

    def gap(self, estimate: bool) -> float:
        """The HOMO-LUMO gap in eV. NaN where it takes extra work, unless `estimate` asks for that."""

    def response(self, potential: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        """The first-order change of the populations for a change of the potential (channels, rows)."""

    def softness(self) -> np.ndarray:
        """∂populations/∂μ: where the states near μ lie."""

    def couplings(self) -> tuple[Triplets, Triplets]:
        """This rank's share of two sparse matrices over the orbitals, A and B, which model the response at fixed μ.

        Summed over the channels, it is about Σ_j A_ij (v_j − v_i) − B_ij v_j: bonds polarise, and soft states fill.
        """

    def at_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """D (channels, entries) and the energy-weighted D (entries,) at the listed positions in this rank's rows."""

    def bond_terms(self) -> np.ndarray:
        """(entries,): the terms (D S)_μν (D S)_νμ of Mayer's bond orders, in this rank's rows.

        Each is summed over the images of ν.
        """

    def matrix(self) -> Any:
        """D S, for one channel, as a vector of the solver's `matrices`. With k-points, it is their mean."""

    def matrix_response(self, potential: np.ndarray) -> Any:
        """The first-order change of `matrix`."""


class Basis(Protocol):
    """The orbitals of one geometry."""

    def density(self, potential: np.ndarray, chemical_potential: float) -> Density:
        """The density for this potential (channels, listed orbitals). `chemical_potential` is a guess, or NaN."""


class Matrices(Protocol):
    """The solver's matrices as vectors, which can be added and scaled, and have dot products."""

    def diagonal(self, matrix: Any) -> np.ndarray:
        """In this rank's rows."""

    def to_triplets(self, matrix: Any) -> Triplets:
        """This rank's share of the entries."""

    def from_triplets(self, triplets: Triplets) -> Any:
        """The matrix of all ranks' shares."""


class Solver(Protocol):
    """Makes density matrices. No result depends on those before it, beyond the number of levels."""

    @property
    def matrices(self) -> Matrices: ...

    def at(self, entries: MatrixEntries) -> Basis: ...

    def row_work(self) -> Vector | None:
        """The relative cost of each tile row in the last density, where rows differ."""
