"""The sparse S, H0 and Z of one geometry."""

from __future__ import annotations

import functools
import math

import numpy as np

import ellpack
from ellpack import Entries, Matrix

from .interface import MatrixEntries, Rows
from .inverse import inverse_factor
from .thresholds import Thresholds


class OrthogonalBasis:
    def __init__(self, entries: MatrixEntries, rows: Rows, thresholds: Thresholds) -> None:
        self._rows, self.thresholds = rows, thresholds
        self.entries = Entries(entries.rows, entries.columns, rows.partition, place_of=rows.place_of)
        self.overlap, self._bare = (
            self.entries.assemble(values, thresholds.overlap / 8, thresholds.dtype, symmetric=True)
            for values in (entries.overlap, entries.hamiltonian)
        )
        self.factor = inverse_factor(self.overlap, thresholds)  # Z
        self.factor_transposed = self.factor.T

    @functools.cached_property
    def pattern(self) -> Matrix:
        """Has a tile wherever S or H0 does. The odd weight keeps them from cancelling."""
        return ellpack.combine([(1, self.overlap), (math.pi / 30, self._bare)])

    @functools.cached_property
    def dual(self) -> Matrix:
        """S Z."""
        return self.overlap.multiply(self.factor, threshold=self.thresholds.overlap)

    @functools.cached_property
    def rough_dual(self) -> Matrix:
        """S Z, to the accuracy of the response."""
        return self.dual.truncated(self.thresholds.stored)

    def populations(self, occupations: np.ndarray, half: Matrix) -> np.ndarray:
        """The diagonal of Z X Zᵀ S, from that of X and from `half` = X Zᵀ.

        (Z X)_ij (S Z)_ij is what orbital i takes of the orthogonal orbital j. Counted as a flow from j to i, its
        truncation moves electrons between neighbours, but makes or loses none.
        """
        return occupations + half.T.row_dots(self.dual) - half.row_dots(self.dual.T)

    def hamiltonian(self, potential: np.ndarray) -> Matrix:
        """Zᵀ (H0 + S (v_μ + v_ν)/2) Z."""
        threshold = self.thresholds.hamiltonian
        half = self.overlap.scale_rows(self._rows.to_rows(potential) / 2, threshold / 4)
        hamiltonian = ellpack.combine([(1, self._bare), (1, half), (1, half.T)], threshold=threshold / 2)
        right = hamiltonian.multiply(self.factor, threshold=threshold)
        return self.factor_transposed.multiply(right, symmetric=True, threshold=threshold)
