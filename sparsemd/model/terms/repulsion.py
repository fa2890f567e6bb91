"""The pair repulsion, Σ_pairs φ(r)."""

from __future__ import annotations

import numpy as np

from ellpack.jit import kernel

from ...geometry.neighbours import Neighbours
from ..parameters import ParameterSet
from .base import Term


class RepulsionTables:
    """The knots and coefficients of all pairs of elements, one pair after another."""

    def __init__(self, parameters: ParameterSet, kinds: np.ndarray) -> None:
        self.kinds, shape = kinds, (len(parameters.elements),) * 2
        tables = [parameters.repulsions[a, b].tabulate() for a, b in np.ndindex(shape)]
        self.cutoff = max(float(knots[-1]) for knots, _ in tables)
        lengths = np.array([len(knots) for knots, _ in tables])
        self.arrays = (
            np.concatenate([knots for knots, _ in tables]),
            np.concatenate([np.pad(coefficients, ((0, 1), (0, 0))) for _, coefficients in tables]),
            (np.cumsum(lengths) - lengths).reshape(shape),
            (np.cumsum(lengths) - 1).reshape(shape),
        )


class Repulsion(Term):
    """It does not depend on n, so its energy and gradient come from one pass over a half list."""

    def __init__(self, tables: RepulsionTables, neighbours: Neighbours) -> None:
        kinds, energies = tables.kinds[neighbours.atom], np.zeros(len(neighbours.centres))
        self._gradient, self._virial = np.zeros((len(tables.kinds), 3)), np.zeros((3, 3))
        neighbours.add_gradient(
            lambda start, stop, out: _repel(start, stop, neighbours.arrays, kinds, tables.arrays, energies, out),
            self._gradient,
            self._virial,
        )
        self._energy = float(energies.sum())

    def evaluate(self, n: np.ndarray, potential: np.ndarray) -> float:
        return self._energy

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        return None

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        gradient += self._gradient
        virial += self._virial


@kernel
def _repel(
    start: int, stop: int, neighbours: tuple, kinds: np.ndarray, tables: tuple, energies: np.ndarray, out: np.ndarray
) -> None:
    positions, centres, starts, others = neighbours
    knots, table, first_knot, last_knot = tables
    for centre in range(start, stop):
        i = centres[centre]
        for pair in range(starts[centre], starts[centre + 1]):
            j, squared = others[pair], 0.0
            for axis in range(3):
                squared += (positions[j, axis] - positions[i, axis]) ** 2
            r, low, high = np.sqrt(squared), first_knot[kinds[i], kinds[j]], last_knot[kinds[i], kinds[j]]
            if r >= knots[high]:
                continue
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if r < knots[middle] else (middle, high)
            width = knots[high] - knots[low]
            t, value, slope = (r - knots[low]) / width - 0.5, 0.0, 0.0
            for power in range(7, -1, -1):
                value, slope = value * t + table[low, power], slope * t + value
            energies[centre] += value
            for axis in range(3):
                component = slope * (positions[j, axis] - positions[i, axis]) / (width * max(r, 1e-12))
                out[j, axis] += component
                out[i, axis] -= component
