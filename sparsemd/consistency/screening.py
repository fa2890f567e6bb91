"""The SCF's preconditioner: a model of χ that is read off the density matrix, with the true γ.

The spread of the Jacobian's eigenvalues comes from the long range of γ, and from the few places with states near μ. The
model has both, costs no response, and is new at every iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..electrons.interface import Triplets
from ..systems.charges import ChargeSolution
from . import krylov

_TOLERANCE, _MOST_DIMENSIONS = 0.1, 100  # of the inner solve, each dimension of which is one Coulomb sum


class Screening:
    """χ_ij is a conductance between bonded sites, and the softness that two sites share. `damping` adds to the last."""

    def __init__(self, solution: ChargeSolution, damping: np.ndarray) -> None:
        self._solution, self._damping, placement = solution, damping, solution.surface.placement
        self._space, self._comm = placement.space, placement.comm
        bonds, self._soft = map(self._between_sites, solution.density.couplings())
        self._bonds, ones = bonds, np.ones(self._space.sites)
        self._bond_sums, self._softness = self._comm.sum(np.array([bonds @ ones, self._soft @ ones]))
        self._filter = self._long_waves()

    def _long_waves(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The filter for the inner solve. It leaves the damping out, which would cost gapped boxes an iteration."""
        from .long_waves import LongWaves  # a small system need not load scipy.sparse

        structure = self._solution.surface.structure
        if structure.cell is None or not self._softness.any():
            return None
        return LongWaves(structure.positions[self._space.site_atom], structure.cell, self._softness).apply

    def _between_sites(self, entries: Triplets) -> Any:
        from scipy.sparse import csr_matrix  # a small system need not load it

        site, (rows, columns, values) = self._space.orbital_site, entries
        return csr_matrix((values.astype(float), (site[rows], site[columns])), shape=(self._space.sites,) * 2)

    def _negative_jacobian(self, charges: np.ndarray) -> np.ndarray:
        at_fixed_count = self._solution.surface.placement.at_fixed_count
        potential = self._solution.site_potential(charges)
        bonds, soft = self._comm.sum(np.array([self._bonds @ potential, self._soft @ potential]))
        result = charges + self._bond_sums * potential - bonds + at_fixed_count(soft, self._softness)
        return result + at_fixed_count(self._damping * potential, self._damping)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Roughly −J⁻¹ for the charges. Moments pass unchanged."""
        charges, moments = np.split(vector, [self._space.sites])
        solved = krylov.solve(
            self._negative_jacobian, charges, np.dot, _TOLERANCE, _MOST_DIMENSIONS, flexible=self._filter
        )
        return np.append(solved.vector, moments)
