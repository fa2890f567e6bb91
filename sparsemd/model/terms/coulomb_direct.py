"""The smooth part of the Coulomb energy of a cluster, summed directly: O(N²) time, as all charges pass each rank."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...machine import Numbering, compiled, map_ranges
from ...units import COULOMB
from ..charge_space import ChargeSpace
from ..ewald import CORE
from .base import QuadraticTerm


class CoulombDirect(QuadraticTerm):
    """E = Σ_ij Q_i Q_j k / max(r_ij, CORE) / 2 over the atoms' charges Q, with i = j included."""

    def __init__(self, space: ChargeSpace, positions: np.ndarray, own: slice, places: Numbering) -> None:
        self._space, self._own, self._places, self._positions = space, own, places, positions[own]

    def _summed(self, loop: Callable[..., None], charges: list[np.ndarray], out: np.ndarray) -> np.ndarray:
        """`loop` for the own atoms and those of each rank in turn. An atom is its position and its charges."""
        mine = np.column_stack([self._positions, *(self._space.charges(one)[self._own] for one in charges)])
        for atoms in self._places.passed_round(mine):
            inputs, grain = (mine, np.ascontiguousarray(atoms.T), out[self._own]), 1 + 100_000 // (len(atoms) + 1)
            map_ranges(lambda start, stop: loop(start, stop, *inputs), len(mine), grain)  # noqa: B023 (called at once)
        return out

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        space = self._space
        potential[: space.sites] -= self._summed(_potential, [change], np.zeros(space.atoms))[space.site_atom]

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        out = self._summed(_gradient, [q - n / 2, n], np.zeros_like(gradient))
        gradient += out
        virial += self._positions.T @ out[self._own]


@compiled
def _potential(start: int, stop: int, mine: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        x, y, z, total = mine[i, 0], mine[i, 1], mine[i, 2], 0.0
        for j in range(others.shape[1]):
            squared = (others[0, j] - x) ** 2 + (others[1, j] - y) ** 2 + (others[2, j] - z) ** 2
            total += others[3, j] / np.sqrt(squared if squared > CORE**2 else CORE**2)
        out[i] += COULOMB * total


@compiled
def _gradient(start: int, stop: int, mine: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        sum_x = sum_y = sum_z = 0.0
        for j in range(others.shape[1]):
            dx, dy, dz = others[0, j] - mine[i, 0], others[1, j] - mine[i, 1], others[2, j] - mine[i, 2]
            squared = dx * dx + dy * dy + dz * dz
            scale = (mine[i, 3] * others[4, j] + mine[i, 4] * others[3, j]) / (squared * np.sqrt(squared))
            scale = scale if squared > CORE**2 else 0.0
            sum_x, sum_y, sum_z = sum_x + scale * dx, sum_y + scale * dy, sum_z + scale * dz
        for axis, total in enumerate((sum_x, sum_y, sum_z)):
            out[i, axis] += COULOMB * total
