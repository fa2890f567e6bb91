"""A rank's atoms and their halo, with the routes of their values. It stands until some atom has moved half the skin."""

from __future__ import annotations

import numpy as np

from ..geometry.halo import Halo
from ..geometry.neighbours import SKIN, check_finite, overreach, remembered
from ..geometry.structure import Structure
from ..machine import Route
from .domain import Domain
from .tight_binding import TightBinding

LEAST_REACH = 6.0  # Å; preconditioners and the probe of spin look this far


class Nearby:
    """`space` lays out the variables of a halo's atoms, which have the `numbers`, and their orbitals are the `rows`."""

    def __init__(self, model: TightBinding, domain: Domain, halo: Halo) -> None:
        self.domain, self.halo, alone = domain, halo, domain.comm.size == 1
        self.space = domain.space if alone else model.space(halo.route.fetch(domain.space.kinds))
        self.numbers, self.rows = domain.numbers_in(self.space, halo.route)
        self.variables = Route(domain.variables, None if alone else self.numbers)


class Surroundings(Nearby):
    """All that the rank's rows and energy terms need, while no pair within the `cutoff` can be missing."""

    def __init__(self, model: TightBinding, domain: Domain, structure: Structure, cutoff: float) -> None:
        self._made_for, comm = remembered(structure), domain.comm
        self._reach = max(cutoff, LEAST_REACH) + SKIN
        check_finite(structure, comm.any)
        centres = Route(domain.atoms, np.union1d(domain.row_atoms, domain.atoms.own)).fetch(structure.positions)
        super().__init__(model, domain, halo := Halo(domain.atoms, structure, self._reach, centres))
        self.row_atoms = np.searchsorted(halo.places, domain.row_atoms)
        self.owned_sites = (halo.own.start <= self.space.site_atom) & (self.space.site_atom < halo.own.stop)
        self.partners = comm.partners(np.unique(domain.rows.numbering.owners(self.rows)).tolist())
        self.reference_energy = float(model.reference_energies[domain.space.kinds].sum())

    def hold(self, structure: Structure) -> bool:
        """Whether they still serve. Collective."""
        comm = self.domain.comm
        return comm.size == 1 or comm.max_later(overreach(self._made_for, structure, self._reach))() < SKIN
