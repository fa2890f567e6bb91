"""The short-ranged part of the second-order energy: γ less the smooth part that the mesh or the direct sum holds."""

from __future__ import annotations

import numpy as np

from ...geometry.neighbours import Neighbours
from ...machine import compiled
from ...units import COULOMB
from ..charge_space import ChargeSpace
from ..ewald import Split
from ..gamma import SPACING, Gamma, grid
from ..pair_matrix import PairMatrix, pair_table
from .base import Neighbourhood, QuadraticTerm


class CoulombTables:
    """What the term keeps for one split, by the kinds of site."""

    def __init__(self, gamma: Gamma, split: Split) -> None:
        points = grid(split.cutoff)
        self.table = pair_table(gamma.short, split, COULOMB / points - split.smooth(points))
        self.on_site, self.bare = gamma.hubbard - split.smooth(np.zeros(1)), gamma.bare


class CoulombPairs(QuadraticTerm):
    """E = Σ_ij n_i (γ_ij − smooth_ij) n_j / 2 over the sites. `owned` marks those whose on-site energy counts here."""

    def __init__(self, tables: CoulombTables, space: ChargeSpace, owned: np.ndarray, neighbours: Neighbours) -> None:
        self._tables, self._kinds, self._sites = tables, space.site_kind, slice(space.sites)
        self._matrix = PairMatrix(tables.table, True, space.site_kind, neighbours)
        self._on_site = owned * tables.on_site.take(space.site_kind)

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        charges = change[self._sites]
        potential[self._sites] += self._matrix.apply(charges) + self._on_site * charges

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        self._matrix.add_gradient((q - n / 2)[self._sites], n[self._sites], gradient, virial)

    def add_local_hessian(self, n: np.ndarray, neighbourhood: Neighbourhood, hessian: np.ndarray) -> None:
        """The whole of γ, its smooth part too."""
        positions = neighbourhood.positions[neighbourhood.member]
        _add_gamma(neighbourhood.variables, positions, self._kinds, self._tables.bare, hessian)


@compiled
def _add_gamma(
    variables: np.ndarray, positions: np.ndarray, kinds: np.ndarray, table: np.ndarray, hessian: np.ndarray
) -> None:
    for i in range(len(variables)):
        if variables[i] >= len(kinds):  # a moment
            continue
        x, y, z, kind = positions[i, 0], positions[i, 1], positions[i, 2], np.uint64(kinds[variables[i]])
        for j in range(np.uint64(i + 1)):
            if variables[j] >= len(kinds):
                continue
            r = np.sqrt((positions[j, 0] - x) ** 2 + (positions[j, 1] - y) ** 2 + (positions[j, 2] - z) ** 2)
            scaled, value = r * (1 / SPACING), 0.0
            if scaled < table.shape[2]:
                other, t = np.uint64(kinds[variables[j]]), scaled - np.floor(scaled) - 0.5
                for power in range(7, -1, -1):
                    value = value * t + table[kind, other, np.uint32(scaled), power]
            else:
                value = COULOMB / r
            hessian[i, j] += value
            if j < i:
                hessian[j, i] += value
