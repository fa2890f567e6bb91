"""The canonical response on the sparse solver: into the orthogonal basis, through the stored levels, and back."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

import ellpack
from ellpack import Matrix, Vector

from .interface import Filling
from .occupation import Occupation
from .orthogonal import OrthogonalBasis

Scaled = tuple[float, Matrix]  # a factor, and a matrix of order 1 that the threshold does not swallow


@dataclass(frozen=True)
class _SoftStates:
    """One channel's Y = size · `y`. A change of μ changes X by β Y/4."""

    size: float
    y: Matrix
    square: Matrix  # of `y`


class SparseResponse:
    def __init__(self, basis: OrthogonalBasis, occupation: Occupation, filling: Filling) -> None:
        self._basis, self._expansions, self._filling = basis, occupation.expansions, filling
        self._rows = basis.overlap.rows
        self._threshold, self._t = (
            basis.thresholds.response * min(one.fineness for one in self._expansions),
            occupation.t,
        )

    def _shifted(self, channel: int, change: Matrix) -> Matrix:
        """What the shift of the occupations makes of a change of W: (1 − t W') δW (1 − t W')/(1 − t²)."""
        expansion, t, threshold = self._expansions[channel], self._t, self._threshold / 4
        if expansion.y is None or abs(t) < 5 * self._threshold:  # then it is within the response's own error
            return change
        side = ellpack.combine([(-t, expansion.rough), (-t * t, expansion.y)], 1, threshold)
        half = side.multiply(change, scale=1 / (1 - t * t), threshold=threshold)
        return half.multiply(side, symmetric=True, threshold=threshold)

    @functools.cached_property
    def _soft(self) -> dict[int, _SoftStates]:
        """By channel, where there are enough to show in the response."""
        soft = {}
        for channel, one in enumerate(self._expansions):
            if one.y is not None and one.y.trace() > max(self._threshold * one.thermal_energy, 1e-12):
                size = one.y.row_norm()
                y = self._shifted(channel, ellpack.combine([(1 / size, one.y)], threshold=self._threshold / 16))
                soft[channel] = _SoftStates(size, y, y.multiply(y, symmetric=True, threshold=self._threshold / 16))
        return soft

    def _changes(self, given: np.ndarray, fixed_mu: bool) -> list[Scaled]:
        """The change of each channel's X."""
        basis, threshold, perturbations, changes = self._basis, self._threshold, [], []
        potential = Vector(given, self._rows.comm)
        highest, lowest = potential.max_later(), (-potential).max_later()
        middle = 0.0 if fixed_mu else self._middle(potential)
        size = max(highest() - middle, lowest() + middle, 1e-300)
        for channel, expansion in enumerate(self._expansions):
            scaled = basis.rough_dual.scale_rows(potential.like((given[channel] - middle) / size / 2), 2 * threshold)
            half = basis.factor_transposed.multiply(scaled, threshold=2 * threshold)
            perturbations.append(ellpack.combine([(1, half), (1, half.T)], threshold=2 * threshold))
            change, factor = expansion.response(perturbations[-1])
            changes.append((factor / 2, self._shifted(channel, change)))
        if self._soft and not fixed_mu:
            changes = self._at_fixed_count(perturbations, changes)
        return [(size * factor, change) for factor, change in changes]

    def _at_fixed_count(self, perturbations: list[Matrix], changes: list[Scaled]) -> list[Scaled]:
        """Add the multiple of Y that the change of μ brings.

        The trace of δX would tell it, but holds the truncation of the whole box, which a lone radical would then have
        to make up. So match Tr[Y δX] = −β Tr[Y² (δH − δμ)]/4, with δμ = Tr[Y δH]/Tr Y, which sees only soft states.
        """
        soft = self._soft.items()
        traces = [
            (
                one.size * one.y.divided_row_dots(perturbations[c]).local.sum(),
                one.size**2 * one.square.divided_row_dots(perturbations[c]).local.sum(),
                one.size**2 * one.square.divided_diagonal().local.sum(),
                one.size * changes[c][0] * one.y.divided_row_dots(changes[c][1]).local.sum(),
            )
            for c, one in soft
        ]
        first, second, norm, found = self._rows.comm.sum_later(np.sum(traces, axis=0))().tolist()
        wanted = first / self._softness * norm - second
        weight = (wanted / 4 / self._filling.thermal_energy - found) / norm
        for channel, one in soft:
            factor, change = changes[channel]
            scale = max(abs(factor), abs(weight * one.size), 1e-300)
            terms = [(factor / scale, change), (weight * one.size / scale, one.y)]
            changes[channel] = scale, ellpack.combine(terms, threshold=self._threshold / 4)
        return changes

    @functools.cached_property
    def _softness(self) -> float:
        return sum(one.size * one.y.trace() for one in self._soft.values())

    def _populations_of(self, factor: float, matrix: Matrix) -> np.ndarray:
        """The diagonal of factor · Z · matrix · (S Z)ᵀ, in electrons."""
        basis = self._basis
        left = basis.factor.multiply(matrix, pattern=basis.rough_dual, threshold=self._threshold / 2)
        return factor * self._filling.capacity * left.divided_row_dots(basis.rough_dual).local

    @functools.cached_property
    def softness(self) -> np.ndarray:
        """∂populations/∂μ."""
        result = np.zeros((len(self._expansions), self._rows.local.stop - self._rows.local.start))
        for channel, one in self._soft.items():
            result[channel] = self._populations_of(one.size / 4 / self._filling.thermal_energy, one.y)
        return result

    def _middle(self, potential: Vector) -> float:
        """At a fixed count a constant changes nothing, so leave out the one that would cost the most accuracy."""
        if not self._soft:
            return potential.sum() / (len(self._expansions) * self._rows.size)
        weighted = (potential * self.softness).sum_later()
        return 1 / potential.like(self.softness).sum() * weighted()

    def populations(self, potential: np.ndarray, fixed_mu: bool) -> np.ndarray:
        """The change of the populations (channels, rows)."""
        changes = self._changes(potential, fixed_mu)
        return np.array([self._populations_of(*scaled) for scaled in changes])

    def matrix(self, potential: np.ndarray) -> Matrix:
        """The change of D S, for one channel."""
        basis, threshold = self._basis, self._threshold / 4
        ((factor, change),) = self._changes(potential, fixed_mu=False)
        product = basis.factor.multiply(change, threshold=threshold).multiply(basis.rough_dual.T, threshold=threshold)
        return ellpack.combine([(factor * self._filling.capacity, product)], threshold=0)
