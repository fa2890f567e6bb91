"""The canonical response on the sparse solver: into the orthogonal basis, through the stored levels, and back."""

from __future__ import annotations

import functools

import numpy as np

import ellpack
from ellpack import Matrix

from .expansion import Expansion
from .interface import Rows
from .orthogonal import OrthogonalBasis

Scaled = tuple[float, Matrix]  # a factor, and a matrix of order 1 that the threshold does not swallow


class SparseResponse:
    def __init__(self, basis: OrthogonalBasis, expansions: list[Expansion], rows: Rows, capacity: float) -> None:
        self._basis, self._expansions, self._rows, self._capacity = basis, expansions, rows, capacity
        self._threshold = basis.thresholds.response

    def _changes(self, potential: np.ndarray) -> list[Scaled]:
        """The change of each channel's occupation matrix at fixed μ."""
        basis, threshold, changes = self._basis, self._threshold, []
        size = max(float(abs(potential).max()), 1e-300)
        for expansion, channel in zip(self._expansions, potential, strict=True):
            scaled = basis.dual.scale_rows(self._rows.to_rows(channel) / size / 2, threshold / 2)
            half = basis.factor_transposed.multiply(scaled, threshold=threshold / 2)
            change, factor = expansion.response(ellpack.combine([(1, half), (1, half.T)], threshold=threshold))
            changes.append((size * factor * self._capacity / 2, change))
        return changes

    def _populations_of(self, factor: float, matrix: Matrix) -> np.ndarray:
        """The diagonal of factor · Z · matrix · (S Z)ᵀ."""
        basis = self._basis
        left = basis.factor.multiply(matrix, pattern=basis.dual, threshold=self._threshold / 8)
        return factor * left.row_dots(basis.dual)[self._rows.place_of]

    @functools.cached_property
    def _fermi_surface(self) -> list[Scaled | None]:
        """Where one added electron goes in each channel: ∝ Y. With a gap Y is noise, and nothing is divided by it."""
        traces = [0.0 if one.y is None else one.y.trace() for one in self._expansions]
        noise = 30 * self._basis.thresholds.count_noise(len(self._rows.place_of))
        parts: list[Scaled | None] = []
        for one, trace in zip(self._expansions, traces, strict=True):
            if one.y is None or trace < noise:
                parts.append(None)
            else:
                size = one.y.row_norm()
                parts.append((size / sum(traces), one.y / size))
        return parts

    @functools.cached_property
    def _added_electron(self) -> np.ndarray:
        zero = np.zeros(len(self._rows.place_of))
        return np.array([self._populations_of(*part) if part else zero for part in self._fermi_surface])

    def populations(self, potential: np.ndarray, fixed_mu: bool) -> np.ndarray:
        """The change of the populations (channels, orbitals)."""
        if not fixed_mu:  # a constant changes nothing, so leave out the one that would cost the most accuracy
            added = self._added_electron
            potential = potential - ((added * potential).sum() / added.sum() if added.any() else potential.mean())
        change = np.array([self._populations_of(*scaled) for scaled in self._changes(potential)])
        return change if fixed_mu or not added.any() else change - added * (change.sum() / added.sum())

    def matrix(self, potential: np.ndarray) -> Matrix:
        """The change of D S, for one channel."""
        basis, threshold, surface = self._basis, self._threshold, self._fermi_surface[0]
        ((factor, change),) = self._changes(potential - potential.mean())
        if surface:
            change = ellpack.combine([(1, change), (-change.trace() * surface[0], surface[1])], threshold=threshold)
        product = basis.factor.multiply(change, threshold=threshold / 4).multiply(basis.dual.T, threshold=threshold / 4)
        return ellpack.combine([(factor, product)], threshold=0)
