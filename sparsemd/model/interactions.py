"""Everything that the model has to say at one geometry."""

from __future__ import annotations

import numpy as np

from ellpack import Communicator

from .charge_space import ChargeSpace
from .slater_koster import TwoCentreIntegrals
from .terms.base import Neighbourhood, Term


class Interactions:
    """S, H0 and the energy terms. Except for `local_hessian`, methods are collective and alike on all ranks.

    `rows`, `columns`, `overlap` and `hamiltonian` list every entry in the rows of the domain's row atoms, grouped by
    pair of atoms. Periodic images are repeated entries, which add up.
    """

    def __init__(
        self,
        space: ChargeSpace,
        two_centre: TwoCentreIntegrals,
        terms: list[Term],
        reference_energy: float,
        comm: Communicator,
    ) -> None:
        self.rows, self.columns, self.terms = two_centre.rows, two_centre.columns, terms
        self.overlap, self.hamiltonian = two_centre.overlap, two_centre.hamiltonian
        self._space, self._two_centre, self._reference_energy, self._comm = space, two_centre, reference_energy, comm

    def linearise(self, n: np.ndarray) -> tuple[float, np.ndarray]:
        """The constant and the potential v (channels, orbitals) of the energy, expanded to first order around n.

        With H^σ = H0 + S (v_μ + v_ν)/2, the shadow free energy is Σ_σ Tr[D^σ H^σ] − T·S + constant.
        """
        shares = np.zeros(len(n) + 1)
        shares[-1] = sum(term.evaluate(n, shares[:-1]) for term in self.terms)
        total = self._comm.sum(shares)
        energy, potential = total[-1], total[:-1]
        constant = energy - (potential * (n + self._space.neutral)).sum() - self._reference_energy
        return float(constant), self._space.spread(potential)

    def apply_hessian(self, n: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of the potential (channels, orbitals) for a change of n."""
        return self._space.spread(self.potential_change(n, change))

    def potential_change(self, n: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of ∂E/∂n."""
        potential, change = np.zeros(len(n)), np.asarray(change, float)
        for term in self.terms:
            term.add_response(n, change, potential)
        return self._comm.sum(potential)

    def forces(
        self, n: np.ndarray, q: np.ndarray, potential: np.ndarray, density: np.ndarray, energy_density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Forces (atoms, 3) and virial ∂F/∂strain (3, 3) of the shadow free energy at fixed n.

        `density` (channels, entries) and the spin-summed `energy_density` (entries,) are given at (rows, columns),
        with zeros in the rows that another rank counts.
        """
        shares = np.zeros((self._space.atoms + 3, 3))
        self._two_centre.add_gradient(potential, density, energy_density, shares[:-3], shares[-3:])
        for term in self.terms:
            term.add_gradient(n, q, shares[:-3], shares[-3:])
        total = self._comm.sum(shares)
        return -total[:-3], (total[-3:] + total[-3:].T) / 2

    def local_hessian(self, n: np.ndarray, atoms: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of these atoms, and roughly ∂²E/∂n² among them if they were alone at these positions."""
        neighbourhood = Neighbourhood(*self._space.variables_of(atoms), np.asarray(positions, float))
        hessian = np.zeros((len(neighbourhood.variables),) * 2)
        for term in self.terms:
            term.add_local_hessian(n, neighbourhood, hessian)
        return neighbourhood.variables, hessian
