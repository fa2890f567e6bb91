"""The energy of collinear spin, which couples only the moments of one atom."""

from __future__ import annotations

import numpy as np

from ..charge_space import ChargeSpace
from ..parameters import SHELLS, ParameterSet
from .base import Neighbourhood, QuadraticTerm


class Spin(QuadraticTerm):
    """E = Σ_A Σ_ll′ m_Al W_ll′ m_Al′ / 2. It does not depend on the geometry, so one instance serves every step."""

    def __init__(self, parameters: ParameterSet, space: ChargeSpace, own: slice) -> None:
        constants = np.zeros((len(parameters.elements), len(SHELLS), len(SHELLS)))
        for padded, element in zip(constants, parameters.elements, strict=True):
            if element.spin_constants is not None:
                padded[: len(element.spin_constants), : len(element.spin_constants)] = element.spin_constants
        atoms, self._first = space.moment_atom, space.sites
        first = np.searchsorted(atoms, atoms)
        self._shell = np.arange(len(atoms)) - first
        self._rows = constants[space.kinds[atoms], self._shell]  # (moments, 3): each moment's row of W
        mine = np.flatnonzero((own.start <= atoms) & (atoms < own.stop))
        partners = np.minimum(first[mine, None] + np.arange(len(SHELLS)), len(atoms) - 1)
        self._mine, self._partners, self._my_rows = self._first + mine, self._first + partners, self._rows[mine]

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        potential[self._mine] += np.einsum("ml,ml->m", self._my_rows, change[self._partners])

    def add_local_hessian(self, n: np.ndarray, neighbourhood: Neighbourhood, hessian: np.ndarray) -> None:
        places = np.flatnonzero(neighbourhood.variables >= self._first)
        moments = neighbourhood.variables[places] - self._first
        rows, shells = np.nonzero(self._rows[moments])
        hessian[places[rows], places[rows] - self._shell[moments[rows]] + shells] += self._rows[moments[rows], shells]
