"""K₀ ≈ J⁻¹ as a sparse matrix, and its construction from the full Jacobian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ellpack import Communicator

from ..electrons.interface import Triplets
from ..systems.charges import ChargeSolution
from ..systems.layout import gathered


@dataclass(frozen=True)
class Preconditioner:
    """Each rank keeps an equal slice of the entries.

    J and its inverse conserve charge: their columns sum to −1. Without a gap most of that sum lies in the tail that
    truncation cuts off, so `apply` gives it back as an even background, K₀ + u (−1 − column sums)ᵀ with u = 1/N.
    """

    entries: Triplets
    is_charge: np.ndarray
    row_entries: float
    comm: Communicator

    @classmethod
    def from_entries(cls, entries: Triplets, is_charge: np.ndarray, comm: Communicator) -> Preconditioner:
        """From the whole list, which every rank passes."""
        count = len(entries[0])
        mine = slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
        rows, columns, values = entries
        share = (rows[mine].astype(np.int32), columns[mine].astype(np.int32), values[mine].copy())
        return cls(share, is_charge, count / len(is_charge), comm)

    def all_entries(self) -> Triplets:
        return gathered(self.entries, self.comm)

    @cached_property
    def _even(self) -> np.ndarray:
        return self.is_charge / self.is_charge.sum()

    def apply(self, vector: np.ndarray) -> np.ndarray:
        rows, columns, values = self.entries
        result = self.comm.sum(np.bincount(rows, values * vector.take(columns), len(vector)).astype(float))
        return result - self._even * (result + vector)[self.is_charge].sum()


def rescaled(entries: Triplets, is_charge: np.ndarray) -> Triplets:
    """The columns of charges scaled to sum to −1, as in Andersson's thesis. One whose sum has lost its sign stays."""
    rows, columns, values = entries
    sums = np.bincount(columns, values * is_charge[rows], len(is_charge))
    return rows, columns, values / np.where(is_charge & (sums < -1e-8), -sums, 1)[columns]


def exact_entries(solution: ChargeSolution, threshold: float) -> Triplets:
    """The inverse of the Jacobian, from one response for each variable: O(N²) and worse."""
    inverse = np.linalg.inv(np.transpose([solution.apply_jacobian(unit) for unit in np.eye(len(solution.x))]))
    rows, columns = np.nonzero((abs(inverse) > threshold) | np.eye(len(inverse), dtype=bool))
    return rows, columns, inverse[rows, columns]
