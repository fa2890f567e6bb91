"""The third-order energy of DFTB3 (Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931 (2011))."""

from __future__ import annotations

import numpy as np

from ...geometry.neighbours import Neighbours
from ..charge_space import ChargeSpace
from ..ewald import Split
from ..pair_matrix import PairMatrix, pair_table
from .base import Neighbourhood, Term


class ThirdOrderTables:
    """Γ between the kinds of atom, from its samples, and Γ_AA = U′/2. `owned` is 1 for this rank's atoms, else 0."""

    def __init__(
        self, samples: np.ndarray, derivatives: np.ndarray, space: ChargeSpace, split: Split, owned: np.ndarray
    ) -> None:
        self.table, self.kinds = pair_table(samples, split), space.site_kind
        self.on_site = np.append(derivatives[space.site_kind] / 2, np.zeros(space.size - space.sites))
        self.owned_on_site = owned * self.on_site[: space.sites]


class ThirdOrder(Term):
    """E = Σ_AB n_A² Γ_AB n_B / 3, where Γ is short-ranged and not symmetric."""

    def __init__(self, tables: ThirdOrderTables, neighbours: Neighbours) -> None:
        self._tables, self._sites = tables, slice(len(tables.kinds))
        self._matrix = PairMatrix(tables.table, False, tables.kinds, neighbours)

    def _apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._matrix.apply(x, transposed) + self._tables.owned_on_site * x

    def evaluate(self, n: np.ndarray, potential: np.ndarray) -> float:
        n = n[self._sites]
        field = self._apply(n)
        potential[self._sites] += (2 * n * field + self._apply(n * n, transposed=True)) / 3
        return float((n * n * field).sum()) / 3

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        n, change = n[self._sites], change[self._sites]
        total = change * self._apply(n) + n * self._apply(change) + self._apply(n * change, transposed=True)
        potential[self._sites] += 2 / 3 * total

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        n, q = n[self._sites], q[self._sites]
        self._matrix.add_gradient(2 / 3 * n * (q - n), n, gradient, virial)
        self._matrix.add_gradient(n * n / 3, q, gradient, virial)

    def add_local_hessian(self, n: np.ndarray, neighbourhood: Neighbourhood, hessian: np.ndarray) -> None:
        """Only the on-site part."""
        variables = neighbourhood.variables
        hessian.flat[:: len(hessian) + 1] += 2 * self._tables.on_site[variables] * n[variables]
