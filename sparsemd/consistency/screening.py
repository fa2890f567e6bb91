"""The SCF's preconditioner: a model of χ that is read off the density matrix, with the true γ.

The spread of the Jacobian's eigenvalues comes from the long range of γ, and from the few places with states near μ. The
model has both, costs no response, and is new at every iteration.
"""

from __future__ import annotations

from ellpack import Vector

from ..geometry.share import Share
from ..systems.charges import ChargeSolution
from ..systems.operator import Operator
from ..systems.transfer import renumbered
from . import krylov
from .long_waves import wave_filter

_TOLERANCE, _MOST_DIMENSIONS = 0.1, 100  # of the inner solve, each dimension of which is one Coulomb sum


class Screening:
    """χ_ij is a conductance between bonded sites, and the softness that two sites share. `damping` adds to the last."""

    def __init__(self, solution: ChargeSolution, damping: Vector) -> None:
        self._solution, self._damping, self._placement = solution, damping, solution.surface.placement
        domain = self._placement.domain
        sites, ones = Share(domain.rows.numbering, domain.row_sites), damping.like(1.0 * domain.space.is_charge)
        self._bonds, self._soft = (
            Operator(renumbered(entries, sites), domain.variables, merged=True)
            for entries in solution.density.couplings()
        )
        self._bond_sums, self._softness = self._bonds @ ones, self._soft @ ones
        self._filter = wave_filter(solution.surface, self._softness)  # the damping would cost gapped boxes an iteration

    def _negative_jacobian(self, charges: Vector) -> Vector:
        at_fixed_count, potential = self._placement.at_fixed_count, self._solution.site_potential(charges)
        soft, damped = self._soft @ potential, self._damping * potential
        damped.sum_later()  # shares a call with the other sum
        result = charges + self._bond_sums * potential - self._bonds @ potential + at_fixed_count(soft, self._softness)
        return result + at_fixed_count(damped, self._damping)

    def apply(self, vector: Vector) -> Vector:
        """Roughly −J⁻¹ for the charges. Moments pass unchanged."""
        charges = self._placement.charge_part(vector)
        solved = krylov.solve(self._negative_jacobian, charges, _TOLERANCE, _MOST_DIMENSIONS, flexible=self._filter)
        return solved.vector + (vector - charges)
