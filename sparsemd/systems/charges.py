"""Tight binding with the charges n as the variable: f = q(n) − n."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ellpack import Communicator

from ..electrons.interface import Basis
from ..errors import CalculationError
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.charge_space import ChargeSpace
from ..model.interactions import Interactions
from .interface import BOND_ORDER_FLOOR, Solution, Surface
from .layout import gathered

_LARGEST_MISCOUNT = 0.1  # electrons in the whole box


class Placement:
    """What stays the same from one geometry to the next, as one rank sees it."""

    open = False  # whether electrons may come and go

    def __init__(
        self, space: ChargeSpace, orbital_counts: np.ndarray, owned: np.ndarray, comm: Communicator, ledger: Ledger
    ) -> None:
        self.space, self.owned, self.comm, self.ledger = space, owned, comm, ledger
        self.orbital_atom = np.repeat(np.arange(len(orbital_counts)), orbital_counts)
        self._excess = space.initial(None)[space.is_charge].sum()
        self._even = space.is_charge / space.sites

    def with_total_charge(self, n: np.ndarray) -> np.ndarray:
        """n with the exact total charge, which truncation and rounding would otherwise let wander."""
        return self.neutral(n) + self._excess * self._even

    def neutral(self, change: np.ndarray) -> np.ndarray:
        return change - change[: self.space.sites].sum() * self._even

    def at_fixed_count(self, response: np.ndarray, softness: np.ndarray) -> np.ndarray:
        """A response at fixed μ, less the change of μ that keeps its sum zero."""
        return response if self.open else response - softness * (response.sum() / max(softness.sum(), 1e-300))

    def residual(self, difference: np.ndarray) -> np.ndarray:
        """Of q − n, the part that a change of n can cancel. The rest is the solver's miscount."""
        if not abs(miscount := difference[: self.space.sites].sum()) <= _LARGEST_MISCOUNT:
            raise CalculationError(
                f"The density matrix miscounts the electrons by {miscount:.2g}, and no chemical potential mends that. "
                "Lower the threshold."
            )
        return self.neutral(difference)


class ChargeSurface(Surface):
    def __init__(self, placement: Placement, structure: Structure, interactions: Interactions, basis: Basis) -> None:
        self.placement, self.structure, self.interactions, self.basis = placement, structure, interactions, basis
        self.moments = placement.space.size - placement.space.sites
        self.concave = not self.moments
        self.basis_at: Callable[[float], Basis] | None = None  # for another threshold

    def solve(self, x: np.ndarray, chemical_potential: float) -> ChargeSolution:
        return ChargeSolution(self, self.placement.with_total_charge(x), chemical_potential)

    def rough(self, threshold: float) -> ChargeSurface:
        if self.basis_at is None:
            return self
        with self.placement.ledger.phase("overlap"):
            return ChargeSurface(self.placement, self.structure, self.interactions, self.basis_at(threshold))

    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> np.ndarray:
        return self.placement.space.initial(magmoms, charges)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(a @ b)


class ChargeSolution(Solution):
    surface: ChargeSurface

    def __init__(self, surface: ChargeSurface, n: np.ndarray, chemical_potential: float) -> None:
        placement, space = surface.placement, surface.placement.space
        self.surface, self.x = surface, n
        with placement.ledger.phase("coulomb"):
            constant, self.potential = surface.interactions.linearise(n)
        with placement.ledger.phase("density"):
            self.density = density = surface.basis.density(self.potential, chemical_potential)
        placement.ledger.count("density_builds")
        self._q = q = space.from_populations(density.populations)
        self.electron_error = float((q - n)[: space.sites].sum())
        self.residual = residual = placement.residual(q - n)
        self.residual_rms, self.residual_max = float(residual @ residual / len(n)) ** 0.5, float(abs(residual).max())
        self.energy, self.entropy_term = density.free_energy + constant, density.entropy_term
        self.chemical_potential, self.row_entries = density.chemical_potential, density.row_entries
        self.charges, self.magmoms = space.charges(q), space.magmoms(q)
        self.dipole = self.charges @ surface.structure.positions

    def largest_by_atom(self, change: np.ndarray) -> np.ndarray:
        """The largest size of a change among each atom's variables."""
        space = self.surface.placement.space
        largest = np.zeros(space.atoms)
        np.maximum.at(largest, space.atom, abs(change))
        return largest

    def apply_hessian(self, change: np.ndarray) -> np.ndarray:
        """The change of the orbitals' potential for a change of n."""
        return self.surface.interactions.apply_hessian(self.x, change)

    def apply_jacobian(self, change: np.ndarray) -> np.ndarray:
        placement = self.surface.placement
        return placement.neutral(placement.space.collect(self.density.response(self.apply_hessian(change)))) - change

    def site_potential(self, charges: np.ndarray) -> np.ndarray:
        """γ `charges`, one value for each site."""
        change = np.append(charges, np.zeros(self.surface.moments))
        return self.surface.interactions.potential_change(self.x, change)[: len(charges)]

    def merit_direction(self, step: np.ndarray) -> np.ndarray:
        """γ step, for the charges alone: w·f is then the slope of the shadow energy, which is concave in them."""
        charges = step[: self.surface.placement.space.sites]
        return np.append(self.site_potential(charges), np.zeros(self.surface.moments))

    def chemical_potential_change(self, step: np.ndarray) -> float:
        """The states near μ carry it along. In a gap it follows the mean potential."""
        return float(np.average(self.apply_hessian(step), weights=abs(self.density.softness()) + 1e-12))

    def forces(self) -> tuple[np.ndarray, np.ndarray]:
        return self.surface.interactions.forces(self.x, self._q, self.potential, *self.density.at_entries())

    def gap(self, estimate: bool) -> float:
        return self.density.gap(estimate)

    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        interactions, placement = self.surface.interactions, self.surface.placement
        terms, orbital_atom, atoms = self.density.bond_terms(), placement.orbital_atom, len(self.charges)
        large = np.flatnonzero(abs(terms) > 1e-4)
        rows, columns = interactions.rows[large].astype(np.int64), interactions.columns[large]
        _, once = np.unique(rows * len(orbital_atom) + columns, return_index=True)  # periodic images repeat
        first, second, terms = orbital_atom[rows[once]], orbital_atom[columns[once]], terms[large[once]]
        shares = _summed((first * atoms + second)[first < second], terms[first < second])
        pairs, orders = _summed(*gathered(shares, placement.comm))
        return np.stack(np.divmod(pairs[orders > BOND_ORDER_FLOOR], atoms), axis=1), orders[orders > BOND_ORDER_FLOOR]


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, places = np.unique(keys, return_inverse=True)
    return unique, np.bincount(places, values, len(unique)).astype(float)
