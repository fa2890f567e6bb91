"""Tight binding with X = P S as the variable: f = D S − X (Niklasson, arXiv:2003.09050).

The Hamiltonian depends only on the diagonal of X, so this is the charges' surface seen through a larger space.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ellpack import Vector

from ..electrons.interface import Matrices
from ..machine import Later
from ..model.domain import Domain
from .charges import ChargeSolution, ChargeSurface
from .interface import Solution, Surface, Variable
from .transfer import is_charges


def charges_of(x: Variable, domain: Domain, matrices: Matrices) -> Vector:
    """Those of a matrix, unless x is a vector of charges already."""
    return x if is_charges(x) else domain.from_populations(matrices.diagonal(x)[None])


class MatrixSurface(Surface):
    def __init__(self, charges: ChargeSurface, matrices: Matrices) -> None:
        self._charges, self._matrices, self._domain = charges, matrices, charges.placement.domain

    def _charges_of(self, x: Variable) -> Vector:
        return charges_of(x, self._domain, self._matrices)

    def solve(self, x: Variable, chemical_potential: float) -> MatrixSolution:
        return MatrixSolution(self, self._charges.solve(self._charges_of(x), chemical_potential), x, self._matrices)

    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Variable:
        domain, rows = self._domain, self._domain.rows.numbering.own
        by_site = self._charges.guess(magmoms, charges) + domain.space.neutral
        return self._matrices.from_triplets(
            (rows, rows, domain.spread(by_site / np.bincount(domain.space.orbital_site))[0])
        )

    def self_consistent(self, x: Variable, converge: Callable[[Surface, Variable], Solution]) -> Solution:
        charges = cast(ChargeSolution, converge(self._charges, self._charges_of(x)))
        return self.solve(charges.density.matrix(), charges.chemical_potential)


class MatrixSolution(Solution):
    def __init__(self, surface: MatrixSurface, charges: ChargeSolution, x: Variable, matrices: Matrices) -> None:
        self.surface, self._inner, self._matrices, self.x = surface, charges, matrices, x
        with charges.surface.placement.ledger.phase("density"):
            self.residual = charges.density.matrix() - x
        self.energy, self.entropy_term = charges.energy, charges.entropy_term
        self.chemical_potential, self.row_entries = charges.chemical_potential, charges.row_entries
        self.residual_rms, self.residual_max = charges.residual_rms, charges.residual_max
        self.electron_error = charges.electron_error
        self.charges, self.magmoms, self.dipole = charges.charges, charges.magmoms, charges.dipole

    def apply_jacobian(self, change: Variable) -> Variable:
        charge_change = self._inner.surface.placement.domain.collect(self._matrices.diagonal(change)[None])
        return self._inner.density.matrix_response(self._inner.apply_hessian(charge_change)) - change

    def forces(self) -> tuple[Vector, Later[np.ndarray]]:
        return self._inner.forces()

    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.bond_orders()

    def gap(self, estimate: bool) -> float:
        return self._inner.gap(estimate)
