"""The third-order energy of DFTB3 (Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931 (2011))."""

from __future__ import annotations

import numpy as np

from ...geometry.neighbours import Neighbours
from ..charge_space import ChargeSpace
from ..ewald import Split
from ..pair_matrix import PairMatrix, pair_table
from .base import Neighbourhood, Term, total


class ThirdOrderTables:
    """Γ between the kinds of atom, from its samples, and Γ_AA = U′/2."""

    def __init__(self, samples: np.ndarray, derivatives: np.ndarray, split: Split) -> None:
        self.table, self.on_site = pair_table(samples, split), derivatives / 2


class ThirdOrder(Term):
    """E = Σ_AB n_A² Γ_AB n_B / 3, where Γ is short-ranged and not symmetric. `owned` marks this rank's atoms."""

    def __init__(self, tables: ThirdOrderTables, space: ChargeSpace, owned: np.ndarray, neighbours: Neighbours) -> None:
        self._sites, self._on_site = slice(space.sites), np.zeros(space.size)
        self._matrix = PairMatrix(tables.table, False, space.site_kind, neighbours)
        self._on_site[self._sites] = tables.on_site.take(space.site_kind)
        self._owned_on_site = owned * self._on_site[self._sites]

    def _apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._matrix.apply(x, transposed) + self._owned_on_site * x

    def evaluate(self, n: np.ndarray, potential: np.ndarray) -> float:
        n = n[self._sites]
        field = self._apply(n)
        potential[self._sites] += (2 * n * field + self._apply(n * n, transposed=True)) / 3
        return total(n * n * field) / 3

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        n, change = n[self._sites], change[self._sites]
        summed = change * self._apply(n) + n * self._apply(change) + self._apply(n * change, transposed=True)
        potential[self._sites] += 2 / 3 * summed

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        n, q = n[self._sites], q[self._sites]
        self._matrix.add_gradient(2 / 3 * n * (q - n), n, gradient, virial)
        self._matrix.add_gradient(n * n / 3, q, gradient, virial)

    def add_local_hessian(self, n: np.ndarray, neighbourhood: Neighbourhood, hessian: np.ndarray) -> None:
        """Only the on-site part."""
        variables = neighbourhood.variables
        hessian.flat[:: len(hessian) + 1] += 2 * self._on_site[variables] * n[variables]
