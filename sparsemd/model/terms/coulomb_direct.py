"""The smooth part of the Coulomb energy of a cluster, summed directly: O(N²) time and O(N) memory."""

from __future__ import annotations

import numpy as np

from ...machine import compiled, map_ranges
from ...units import COULOMB
from ..charge_space import ChargeSpace
from ..ewald import CORE
from .base import QuadraticTerm


class CoulombDirect(QuadraticTerm):
    """E = Σ_ij Q_i Q_j k / max(r_ij, CORE) / 2 over the atoms' charges Q, with i = j included."""

    def __init__(self, space: ChargeSpace, positions: np.ndarray, owned: np.ndarray) -> None:
        self._space, self._owned = space, owned
        self._axes = np.array(positions.T, float, order="C")
        self._grain = 1 + 100_000 // len(positions)

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        charges, out = self._space.charges(change), np.zeros(self._space.atoms)
        inputs = (self._owned, self._axes, charges, out)
        map_ranges(lambda start, stop: _potential(start, stop, *inputs), len(self._owned), self._grain)
        potential[: self._space.sites] -= out[self._space.site_atom]

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        out = np.zeros_like(gradient)
        inputs = (self._owned, self._axes, self._space.charges(q - n / 2), self._space.charges(n), out)
        map_ranges(lambda start, stop: _gradient(start, stop, *inputs), len(self._owned), self._grain)
        gradient += out
        virial += self._axes @ out


@compiled
def _potential(
    start: int, stop: int, owned: np.ndarray, axes: np.ndarray, charges: np.ndarray, out: np.ndarray
) -> None:
    for index in range(start, stop):
        i, total = owned[index], 0.0
        x, y, z = axes[0, i], axes[1, i], axes[2, i]
        for j in range(len(charges)):
            squared = (axes[0, j] - x) ** 2 + (axes[1, j] - y) ** 2 + (axes[2, j] - z) ** 2
            total += charges[j] / np.sqrt(squared if squared > CORE**2 else CORE**2)
        out[i] = COULOMB * total


@compiled
def _gradient(
    start: int, stop: int, owned: np.ndarray, axes: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    for index in range(start, stop):
        i, sum_x, sum_y, sum_z = owned[index], 0.0, 0.0, 0.0
        for j in range(len(left)):
            dx, dy, dz = axes[0, j] - axes[0, i], axes[1, j] - axes[1, i], axes[2, j] - axes[2, i]
            squared = dx * dx + dy * dy + dz * dz
            scale = (left[i] * right[j] + right[i] * left[j]) / (squared * np.sqrt(squared))
            scale = scale if squared > CORE**2 else 0.0
            sum_x, sum_y, sum_z = sum_x + scale * dx, sum_y + scale * dy, sum_z + scale * dz
        out[i, 0], out[i, 1], out[i, 2] = COULOMB * sum_x, COULOMB * sum_y, COULOMB * sum_z
