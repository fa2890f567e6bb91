"""The sparse S, H0 and Z of one geometry."""

from __future__ import annotations

import functools

import numpy as np

from ellpack import Entries, Matrix, Partition, Vector

from ..machine import compiled, empty
from .interface import MatrixEntries
from .inverse import inverse_factor
from .thresholds import Thresholds

_SOFT_GAIN = 5.0
_NEAR = 1.5  # far thresholds: the tiles of S that are the pattern on the way to the orthogonal basis


@compiled
def _with_potential(
    rows: np.ndarray,
    columns: np.ndarray,
    bare: np.ndarray,
    overlap: np.ndarray,
    potential: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    for at in range(len(rows)):
        values[at] = bare[at] + overlap[at] * (potential[np.uint32(rows[at])] + potential[np.uint32(columns[at])]) / 2
    return values


class OrthogonalBasis:
    def __init__(self, entries: MatrixEntries, rows: Partition, thresholds: Thresholds) -> None:
        self._listed, self.thresholds = entries, thresholds
        self.entries = Entries(
            entries.rows, entries.columns, rows, place_of=entries.place_of, partners=entries.partners
        )
        self.overlap = self._assembled(
            entries.overlap, 0
        )  # every listed tile: where S vanishes by symmetry, its slope does not
        self.near = self.overlap.truncated(_NEAR * thresholds.far, copy=False)
        self.factor = inverse_factor(self.overlap, self.near, thresholds)  # Z
        self.factor_transposed = self.factor.T

    def _assembled(self, values: np.ndarray, share: float) -> Matrix:
        """Without the tiles below this share of τ."""
        return self.entries.assemble(values, share * self.thresholds.density, self.thresholds.dtype, symmetric=True)

    @functools.cached_property
    def dual(self) -> Matrix:
        """S Z."""
        return self.overlap.multiply(self.factor, **self.thresholds.cut("populations", self.near))

    @functools.cached_property
    def rough_dual(self) -> Matrix:
        """S Z, to the accuracy of the response."""
        return self.dual.truncated(self.thresholds.stored, copy=False)

    def populations(self, occupations: Vector, half: Matrix) -> np.ndarray:
        """The diagonal of Z X Zᵀ S, from that of X and from `half` = X Zᵀ.

        (Z X)_ij (S Z)_ij is what orbital i takes of the orthogonal orbital j. Counted as a flow from j to i, its
        truncation moves electrons between neighbours, but makes or loses none.
        """
        return (occupations + half.T.divided_row_dots(self.dual) - half.divided_row_dots(self.dual.T)).local

    def hamiltonian(self, potential: np.ndarray, soft: bool = False) -> Matrix:
        """Zᵀ (H0 + S (v_μ + v_ν)/2) Z. `soft` states, near μ, are mixed by couplings that others do not feel."""
        listed, thresholds, gain = self._listed, self.thresholds, _SOFT_GAIN if soft else 1.0
        near = self.overlap.truncated(_NEAR * thresholds.far / gain, copy=False) if soft else self.near
        values = _with_potential(
            listed.rows, listed.columns, listed.hamiltonian, listed.overlap, potential, empty(len(listed.rows))
        )
        right = self._assembled(values, 4).multiply(self.factor, **thresholds.cut("right", near, gain))
        return self.factor_transposed.multiply(right, symmetric=True, **thresholds.cut("hamiltonian", near, gain))
