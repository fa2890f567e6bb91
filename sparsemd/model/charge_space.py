"""The vector n on which the energy depends: excess electrons per atom or shell, then, with spin, the moments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..indices import ranges
from .parameters import ParameterSet

_GUESSED_SHARE = (0.5, 0.5, 0.6)  # of a free atom's unpaired s, p and d electrons, in the first guess of the moments


def by_spin(pair: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Up and down from the electric and magnetic potential; and likewise charge and moment from up and down."""
    return np.array([pair[0] + pair[1], pair[0] - pair[1]])


class ChargeSpace:
    """The variables of some atoms, and their ties to the orbitals. A site has one charge: an atom or a shell."""

    def __init__(self, parameters: ParameterSet, kinds: np.ndarray, spin: bool) -> None:
        elements = parameters.elements
        self.channels, self.atoms, self.kinds = 2 if spin else 1, len(kinds), kinds
        shell_counts = np.array([element.shells for element in elements])
        counts = shell_counts[kinds]
        shell_atom = np.repeat(np.arange(self.atoms), counts)
        self._momentum = ranges(np.zeros_like(counts), counts)
        shell_kind = (np.cumsum(shell_counts) - shell_counts)[kinds][shell_atom] + self._momentum
        self._shell_atom, sizes = shell_atom, 2 * self._momentum + 1
        self._occupations = np.concatenate([element.occupations for element in elements])[shell_kind]
        self.orbital_energies = np.repeat(np.concatenate([e.energies for e in elements])[shell_kind], sizes)

        opens_site = (self._momentum == 0) | parameters.shell_resolved
        self._shell_site = np.cumsum(opens_site) - 1
        self.site_atom = shell_atom[opens_site]
        self.site_kind = shell_kind[opens_site] if parameters.shell_resolved else kinds
        self.sites = len(self.site_atom)
        self.orbital_site, self.orbital_atom = np.repeat(self._shell_site, sizes), np.repeat(shell_atom, sizes)

        by_shell = np.array([e.spin_constants is not None and len(e.spin_constants) > 1 for e in elements])
        opens_moment = ((self._momentum == 0) | by_shell[kinds][shell_atom]) & spin
        self._shell_moment = np.cumsum(opens_moment) - 1
        self._orbital_moment = np.repeat(self._shell_moment, sizes)
        self.moment_atom = shell_atom[opens_moment]

        self.first_orbitals = np.searchsorted(self.orbital_atom, np.arange(self.atoms))
        self.atom = np.concatenate([self.site_atom, self.moment_atom])
        self.size = len(self.atom)
        self.is_charge = np.arange(self.size) < self.sites
        self.neutral = np.bincount(self._shell_site, self._occupations, self.size)  # the populations where n = 0
        self._by_atom = np.argsort(self.atom, kind="stable")
        self._counts = np.bincount(self.atom)
        self._starts = np.cumsum(self._counts) - self._counts

    @property
    def orbital_variables(self) -> np.ndarray:
        """(channels, orbitals): the site of each, and with spin its moment."""
        return np.array([self.orbital_site, self.sites + self._orbital_moment][: self.channels])

    @property
    def firsts(self) -> np.ndarray:
        """(atoms, 3): the first site, moment and orbital of each."""
        owners, atoms = (self.site_atom, self.moment_atom, self.orbital_atom), np.arange(self.atoms)
        return np.column_stack([np.searchsorted(owner, atoms) for owner in owners]) + (0, self.sites, 0)

    def variables_of(self, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of these atoms, atom by atom, and for each the place of its atom in `atoms`."""
        counts = self._counts[atoms]
        return self._by_atom[ranges(self._starts[atoms], counts)], np.repeat(np.arange(len(atoms)), counts)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        """Each shell's share of its atom; by the number of orbitals where the weights are all zero."""
        weights = weights + 1e-12 * (2 * self._momentum + 1)
        return weights / np.bincount(self._shell_atom, weights)[self._shell_atom]

    def initial(self, magmoms: np.ndarray | None, charges: np.ndarray) -> np.ndarray:
        """With these atomic charges, and these moments or else a parallel guess."""
        excess = -charges[self._shell_atom]
        n = np.bincount(self._shell_site, self._shares(self._occupations) * excess, self.size).astype(float)
        if self.channels == 2:
            unpaired = np.minimum(self._occupations, 4 * self._momentum + 2 - self._occupations)
            if magmoms is None:
                moments = np.maximum(unpaired, 0.05) * np.take(_GUESSED_SHARE, self._momentum)
            else:
                moments = self._shares(unpaired) * np.asarray(magmoms, float)[self._shell_atom]
            n[self.sites :] = np.bincount(self._shell_moment, moments)
        return n

    def spread(self, v: np.ndarray) -> np.ndarray:
        """The potential (channels, orbitals) that belongs to ∂E/∂n = v."""
        electric = v.take(self.orbital_site)
        return electric[None] if self.channels == 1 else by_spin([electric, v[self.sites :][self._orbital_moment]])

    def charges(self, q: np.ndarray) -> np.ndarray:
        """Per atom; positive where electrons are missing."""
        return -1.0 * np.bincount(self.site_atom, q[: self.sites])

    def magmoms(self, q: np.ndarray) -> np.ndarray | None:
        """Per atom, up minus down; None without spin."""
        return 1.0 * np.bincount(self.moment_atom, q[self.sites :]) if self.channels == 2 else None
