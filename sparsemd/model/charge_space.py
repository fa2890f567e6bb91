"""The vector n on which the energy depends: excess electrons per atom or shell, then, with spin, the moments."""

from __future__ import annotations

import numpy as np

from ..indices import ranges
from .parameters import ParameterSet

_GUESSED_SHARE = (0.5, 0.5, 0.6)  # of a free atom's unpaired s, p and d electrons, in the first guess of the moments


class ChargeSpace:
    """The variables, and their ties to the orbitals. A site is whatever carries one charge: an atom or a shell."""

    def __init__(self, parameters: ParameterSet, kinds: np.ndarray, charge: float, spin: bool) -> None:
        elements = parameters.elements
        self.channels, self.atoms, self._charge = 2 if spin else 1, len(kinds), charge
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
        self.orbital_site = np.repeat(self._shell_site, sizes)

        by_shell = np.array([e.spin_constants is not None and len(e.spin_constants) > 1 for e in elements])
        opens_moment = ((self._momentum == 0) | by_shell[kinds][shell_atom]) & spin
        self._shell_moment = np.cumsum(opens_moment) - 1
        self._orbital_moment = np.repeat(self._shell_moment, sizes)
        self.moment_atom = shell_atom[opens_moment]

        self.atom = np.concatenate([self.site_atom, self.moment_atom])
        self.size = len(self.atom)
        self.is_charge = np.arange(self.size) < self.sites
        self.neutral = np.bincount(self._shell_site, self._occupations, self.size)  # the populations where n = 0
        self._by_atom = np.argsort(self.atom, kind="stable")
        self._counts = np.bincount(self.atom)
        self._starts = np.cumsum(self._counts) - self._counts

    def variables_of(self, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of these atoms, atom by atom, and for each the place of its atom in `atoms`."""
        counts = self._counts[atoms]
        return self._by_atom[ranges(self._starts[atoms], counts)], np.repeat(np.arange(len(atoms)), counts)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        """Each shell's share of its atom; by the number of orbitals where the weights are all zero."""
        weights = weights + 1e-12 * (2 * self._momentum + 1)
        return weights / np.bincount(self._shell_atom, weights)[self._shell_atom]

    def initial(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> np.ndarray:
        """These atomic charges and moments, or else neutral atoms and a parallel guess, with the right total charge."""
        charges = np.zeros(self.atoms) if charges is None else charges - charges.mean()
        excess = -(charges + self._charge / self.atoms)[self._shell_atom]
        n = np.bincount(self._shell_site, self._shares(self._occupations) * excess, self.size)
        if self.channels == 2:
            unpaired = np.minimum(self._occupations, 4 * self._momentum + 2 - self._occupations)
            if magmoms is None:
                moments = np.maximum(unpaired, 0.05) * np.take(_GUESSED_SHARE, self._momentum)
            else:
                moments = self._shares(unpaired) * np.asarray(magmoms, float)[self._shell_atom]
            n[self.sites :] = np.bincount(self._shell_moment, moments)
        return n

    def from_populations(self, populations: np.ndarray) -> np.ndarray:
        """q from the Mulliken populations (channels, orbitals)."""
        return self.collect(populations) - self.neutral

    def collect(self, change: np.ndarray) -> np.ndarray:
        """The change of q for a change of the populations (channels, orbitals)."""
        if self.channels == 1:
            return np.bincount(self.orbital_site, change[0])
        up, down = change
        return np.append(np.bincount(self.orbital_site, up + down), np.bincount(self._orbital_moment, up - down))

    def spread(self, v: np.ndarray) -> np.ndarray:
        """The transpose of `collect`: the potential (channels, orbitals) that belongs to ∂E/∂n = v."""
        electric = v[self.orbital_site]
        if self.channels == 1:
            return electric[None]
        magnetic = v[self.sites :][self._orbital_moment]
        return np.array([electric + magnetic, electric - magnetic])

    def charges(self, q: np.ndarray) -> np.ndarray:
        """Per atom; positive where electrons are missing."""
        return -np.bincount(self.site_atom, q[: self.sites])

    def magmoms(self, q: np.ndarray) -> np.ndarray | None:
        """Per atom, up minus down; None without spin."""
        return np.bincount(self.moment_atom, q[self.sites :]) if self.channels == 2 else None
