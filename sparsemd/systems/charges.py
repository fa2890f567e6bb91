"""Tight binding with the charges n as the variable: f = q(n) − n."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ellpack import Vector

from ..electrons.interface import Basis
from ..errors import CalculationError
from ..geometry.share import Share
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..machine import Later
from ..model.domain import Domain
from ..model.interactions import Interactions, Linearisation
from .bonds import BOND_ORDER_FLOOR, Bonds, summed
from .interface import Solution, Surface

_LARGEST_MISCOUNT = 0.1  # electrons in the whole box
_LEAST_TERM = 1e-4  # of a bond order


class Placement:
    """What stays the same from one geometry to the next, as one rank sees it. The box has this total `charge`."""

    open = False  # whether electrons may come and go

    def __init__(self, domain: Domain, share: Share, charge: float, ledger: Ledger) -> None:
        self.domain, self.space, self.share, self.comm, self.ledger = domain, domain.space, share, domain.comm, ledger
        self._charge, self._even = charge, self.space.is_charge / domain.sites

    def initial(self, magmoms: np.ndarray | None, charges: np.ndarray | None) -> Vector:
        """These atomic charges and moments, or else neutral atoms and a parallel guess, with the right total charge."""
        given = Vector(np.zeros(self.space.atoms) if charges is None else charges, self.comm)
        spread = given + (self._charge - given.sum()) / self.domain.atoms.total
        return given.like(self.space.initial(magmoms, spread.local))

    def charge_part(self, x: Vector) -> Vector:
        """With zeros for the moments."""
        return x if self.space.channels == 1 else x * self.space.is_charge

    def with_total_charge(self, n: Vector) -> Vector:
        """n with the exact total charge, which truncation and rounding would otherwise let wander."""
        return n - (self.charge_part(n).sum() + self._charge) * self._even

    def spread_evenly(self, x: Vector) -> Vector:
        """The sum of its charges, in equal parts on all sites."""
        return x.like(self.charge_part(x).sum() * self._even)

    def neutral(self, change: Vector) -> Vector:
        return change - self.spread_evenly(change)

    def at_fixed_count(self, response: Vector, softness: Vector) -> Vector:
        """A response at fixed μ, less the change of μ that keeps its sum zero."""
        if self.open:
            return response
        gained, slope = response.sum_later(), softness.sum_later()
        return response - softness * (gained() / max(slope(), 1e-300))

    def residual(self, difference: Vector, miscount: float) -> Vector:
        """Of q − n, the part that a change of n can cancel. The rest is the solver's miscount."""
        if not abs(miscount) <= _LARGEST_MISCOUNT:
            raise CalculationError(
                f"The density matrix miscounts the electrons by {miscount:.2g}, and no chemical potential mends that. "
                "Lower the threshold."
            )
        return difference - miscount * self._even


class ChargeSurface(Surface):
    def __init__(self, placement: Placement, structure: Structure, interactions: Interactions, basis: Basis) -> None:
        self.placement, self.structure, self.interactions, self.basis = placement, structure, interactions, basis
        self.has_moments = placement.space.channels == 2
        self.concave = not self.has_moments
        self.basis_at: Callable[[float], Basis] | None = None  # for another threshold

    def solve(self, x: Vector, chemical_potential: float) -> ChargeSolution:
        return ChargeSolution(self, self.placement.with_total_charge(x), chemical_potential)

    def rough(self, threshold: float) -> ChargeSurface:
        if self.basis_at is None:
            return self
        with self.placement.ledger.phase("overlap"):
            return ChargeSurface(self.placement, self.structure, self.interactions, self.basis_at(threshold))

    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Vector:
        return self.placement.initial(magmoms, charges)


class ChargeSolution(Solution):
    surface: ChargeSurface

    def __init__(self, surface: ChargeSurface, n: Vector, chemical_potential: float) -> None:
        placement, space = surface.placement, surface.placement.space
        self.surface, self.x, self._domain = surface, n, placement.domain
        with placement.ledger.phase("coulomb"):
            self.linear = Linearisation(surface.interactions, n)
        with placement.ledger.phase("density"):
            self.density = density = surface.basis.density(self.linear.potential, chemical_potential)
        placement.ledger.count("density_builds")
        self._q = q = self._domain.from_populations(density.populations)
        self.charges, moments = q.like(space.charges(q.local)), space.magmoms(q.local)
        self.magmoms = None if moments is None else q.like(moments)
        dipole, difference = n.comm.sum_later(self.charges.local @ surface.structure.positions), q - n
        mu = n.comm.max_later(density.chemical_potential)  # or its last digit would grow from guess to guess
        self.electron_error = placement.charge_part(difference).sum()
        self.residual = residual = placement.residual(difference, self.electron_error)
        largest = abs(residual).max_later()
        self.residual_rms, self.residual_max = residual.norm() / self._domain.variables.total**0.5, largest()
        self.energy, self.entropy_term = density.free_energy() + self.linear.constant(), density.entropy_term()
        self.chemical_potential, self.row_entries = mu(), density.row_entries()
        self.dipole = dipole()

    def largest_by_atom(self, change: Vector) -> Vector:
        """The largest size of a change among each atom's variables."""
        largest = np.zeros(self._domain.space.atoms)
        np.maximum.at(largest, self._domain.space.atom, abs(change.local))
        return change.like(largest)

    def apply_hessian(self, change: Vector) -> np.ndarray:
        """The change of the potential (channels, rows) for a change of n."""
        return self._domain.spread(self.linear.slope_change(change))

    def apply_susceptibility(self, slope: Vector, fixed_mu: bool = False) -> Vector:
        """χ: the change of q for this change of ∂E/∂n."""
        return self._domain.collect(self.density.response(self._domain.spread(slope), fixed_mu))

    def apply_jacobian(self, change: Vector) -> Vector:
        return self.surface.placement.neutral(self.apply_susceptibility(self.linear.slope_change(change))) - change

    def site_potential(self, change: Vector) -> Vector:
        """γ times the charges of the change, and zero for the moments."""
        return self.linear.slope_change(self.surface.placement.charge_part(change))

    def merit_direction(self, step: Vector) -> Vector:
        """γ step, for the charges alone: w·f is then the slope of the shadow energy, which is concave in them."""
        return self.site_potential(step)

    def chemical_potential_change(self, step: Vector) -> float:
        """The states near μ carry it along. In a gap it follows the mean potential."""
        weights = step.like(abs(self.density.softness()) + 1e-12)
        weighted = (weights * self.apply_hessian(step)).sum_later()
        return 1 / weights.sum() * weighted()

    def forces(self) -> tuple[Vector, Later[np.ndarray]]:
        return self.linear.forces(self._q, *self.density.at_entries())

    def gap(self, estimate: bool) -> float:
        return self.density.gap(estimate)

    def bond_orders(self) -> Bonds:
        interactions, near, terms = self.surface.interactions, self.surface.interactions.near, self.density.bond_terms()
        ids, large = near.halo.route.fetch(self.surface.placement.share.ids), np.flatnonzero(abs(terms) > _LEAST_TERM)
        rows, columns = interactions.rows[large].astype(np.int64), interactions.columns[large]
        _, once = np.unique(rows * len(near.rows) + columns, return_index=True)  # periodic images repeat
        pairs, terms = ids[near.space.orbital_atom[np.stack([rows[once], columns[once]], axis=1)]], terms[large[once]]
        pairs, orders = summed(*(one[pairs[:, 0] < pairs[:, 1]] for one in (pairs, terms)))
        shared = np.isin(pairs[:, 0], ids[np.append(near.row_atoms[:1], near.row_atoms[-1:])])  # with another rank
        return pairs[shared | (orders > BOND_ORDER_FLOOR)], orders[shared | (orders > BOND_ORDER_FLOOR)]
