"""Everything that the model has to say at one geometry."""

from __future__ import annotations

import functools

import numpy as np

from ellpack import Vector

from ..geometry.structure import Structure
from ..machine import Later
from .slater_koster import TwoCentreIntegrals
from .surroundings import Surroundings
from .terms.base import Neighbourhood, Term


class Interactions:
    """S, H0 and the energy terms, for the `structure` of a rank's own atoms and their halo.

    `rows`, `columns`, `overlap` and `hamiltonian` list every entry in the rank's rows, grouped by pair of atoms.
    Periodic images are repeated entries, which add up at Γ. Orbital i of the structure is row `place_of[i]`.
    """

    def __init__(
        self, near: Surroundings, structure: Structure, two_centre: TwoCentreIntegrals, terms: list[Term]
    ) -> None:
        self.near, self.structure, self.two_centre, self.terms = near, structure, two_centre, terms
        self.rows, self.columns, self.place_of, self.partners = (
            two_centre.rows,
            two_centre.columns,
            near.rows,
            near.partners,
        )
        self.overlap, self.hamiltonian = two_centre.overlap, two_centre.hamiltonian

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """Which image each entry is of. Only k-points need to know."""
        return self.two_centre.shifts(self.structure)


class Linearisation:
    """The energy to first order around n. Except for `local_hessian`, methods are collective.

    With H^σ = H0 + S (v_μ + v_ν)/2, the shadow free energy is Σ_σ Tr[D^σ H^σ] − T·S + `constant`. The `potential` v is
    the `slope` ∂E/∂n on the orbitals of the interactions: (channels, orbitals).
    """

    def __init__(self, interactions: Interactions, n: Vector) -> None:
        self._interactions, self._terms, self._near = interactions, interactions.terms, interactions.near
        near, self._n = self._near, self._near.variables.fetch(n.local)
        shares = np.zeros(near.space.size)
        energy = sum(term.evaluate(self._n, shares) for term in self._terms)
        self.slope = n.like(near.variables.give_back(shares))
        counted = float(self.slope.local @ (n.local + near.domain.space.neutral))
        self.constant = n.comm.sum_later(energy - counted - near.reference_energy)
        self.potential = near.space.spread(near.variables.fetch(self.slope.local))

    def slope_change(self, change: Vector) -> Vector:
        """The change of ∂E/∂n for a change of n."""
        route = self._near.variables
        shares, nearby = np.zeros(len(self._n)), route.fetch(change.local)
        for term in self._terms:
            term.add_response(self._n, nearby, shares)
        return change.like(route.give_back(shares))

    def forces(self, q: Vector, density: np.ndarray, energy_density: np.ndarray) -> tuple[Vector, Later[np.ndarray]]:
        """Forces (atoms, 3) and virial ∂F/∂strain (3, 3) of the shadow free energy at fixed n.

        `density` (channels, entries) and the spin-summed `energy_density` (entries,) are given at (rows, columns),
        with zeros in the rows that another rank counts.
        """
        near = self._near
        gradient, virial, nearby = np.zeros((near.space.atoms, 3)), np.zeros((3, 3)), near.variables.fetch(q.local)
        self._interactions.two_centre.add_gradient(self.potential, density, energy_density, gradient, virial)
        for term in self._terms:
            term.add_gradient(self._n, nearby, gradient, virial)
        return q.like(-near.halo.route.give_back(gradient)), q.comm.sum_later((virial + virial.T) / 2)

    def local_hessian(self, atoms: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of these atoms, and roughly ∂²E/∂n² among them if they were alone at these positions."""
        neighbourhood = Neighbourhood(*self._near.space.variables_of(atoms), np.asarray(positions, float))
        hessian = np.zeros((len(neighbourhood.variables),) * 2)
        for term in self._terms:
            term.add_local_hessian(self._n, neighbourhood, hessian)
        return neighbourhood.variables, hessian
