"""One rank's atoms with their variables, and its rows of the matrices.

Orbitals run through the ranks atom by atom, as the rows do. But rows are shared out in tiles, so the last orbitals of a
rank's last atom may be the next rank's first rows.
"""

from __future__ import annotations

import numpy as np

from ellpack import Partition, Vector

from ..machine import Numbering, Route
from .charge_space import ChargeSpace, by_spin


class Domain:
    """`atoms`, `variables` and `orbitals` number those of all ranks, and `space` lays out the own ones."""

    def __init__(self, space: ChargeSpace, atoms: Numbering, rows: Partition) -> None:
        self.space, self.atoms, self.rows, self.comm = space, atoms, rows, atoms.comm
        counts = self.comm.table(np.array([space.size, len(space.orbital_atom), space.sites]))
        self.variables, self.orbitals = (Numbering(np.append(0, np.cumsum(one)), self.comm) for one in counts.T[:2])
        self.sites = int(counts[:, 2].sum())  # of all ranks
        table = np.vstack([atoms.first + space.orbital_atom, self.variables.first + space.orbital_variables])
        table = Route(self.orbitals, rows.numbering.own).fetch(table.T).T
        self.row_atoms, self.row_sites = np.unique(table[0]), table[1].copy()
        self._to_rows = Route(self.variables, table[1:].ravel())

    def numbers_in(self, space: ChargeSpace, atoms: Route) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the variables and of the orbitals of a space, whose atoms come by this route."""
        firsts = self.space.firsts + (self.variables.first, self.variables.first, self.orbitals.first)
        offsets = atoms.fetch(firsts) - space.firsts
        variables = np.arange(space.size) + offsets[space.atom, 1 - space.is_charge]
        return variables, np.arange(len(space.orbital_atom)) + offsets[space.orbital_atom, 2]

    def spread(self, v: Vector) -> np.ndarray:
        """The potential (channels, rows) that belongs to ∂E/∂n = v."""
        values = self._to_rows.fetch(v.local)
        return values[None] if self.space.channels == 1 else by_spin(np.split(values, 2))

    def collect(self, change: np.ndarray) -> Vector:
        """The transpose of `spread`: the change of q for a change of the populations (channels, rows)."""
        return Vector(self._to_rows.give_back((change if len(change) == 1 else by_spin(change)).ravel()), self.comm)

    def from_populations(self, populations: np.ndarray) -> Vector:
        """q from Mulliken's."""
        return self.collect(populations) - self.space.neutral
