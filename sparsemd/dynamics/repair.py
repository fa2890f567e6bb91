"""Trouble at a few atoms is mended in patches around them, at a cost that does not grow with the box."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ellpack import Vector

from ..consistency.scf import ScfOptions, SelfConsistency
from ..errors import CalculationError
from ..geometry.patches import Patch, find_patches
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.surroundings import Nearby
from ..systems.charges import ChargeSolution
from ..systems.fragment import Fragment, Setting
from ..systems.interface import Solution, Surface, System
from ..systems.tight_binding import TightBindingSystem

LEAST_ATOMS = 100  # a smaller box is its own patch
_TOLERANCE, _MOST_ITERATIONS = 2e-5, 40  # of a patch's SCF: e, and density matrices


class Repair:
    """A patch is mended by the rank that owns its worst atom."""

    def __init__(self, system: System, ledger: Ledger) -> None:
        self._system, self._ledger = system, ledger
        self._scf = ScfOptions(_TOLERANCE, _MOST_ITERATIONS, "kernel", 1.0)

    def converge(self, surface: Surface, x: Vector) -> Solution:
        return SelfConsistency(self._scf, 0.0, Ledger(), np.nan)(surface, x)

    def patches(self, structure: Structure, trouble: Vector, share: float) -> tuple[Nearby, list[Patch]] | None:
        """This rank's, with the atoms that they lie among. None if all would hold more than this share of the atoms."""
        system, atoms = self._system, self._system.share.places.total
        if not isinstance(system, TightBindingSystem) or system.x_is_matrix or atoms < LEAST_ATOMS:
            return None
        if (found := find_patches(system.share, structure, trouble, share * atoms)) is None:
            return None
        if system.comm.any(any(2 * len(patch.atoms) > atoms or patch.edge.all() for patch in found[1])):
            return None
        return Nearby(system.model, system.domain, found[0]), found[1]

    def mended(self, near: Nearby, patches: list[Patch], mend: Callable[[Fragment], None]) -> bool:
        """Call `mend` for each patch, and say whether none has failed on any rank."""
        system, failed = cast(TightBindingSystem, self._system), False
        try:
            for patch in patches:
                mend(system.fragment(near.space, patch))
        except CalculationError:
            failed = True
        count = system.comm.sum_later(float(len(patches)))
        if system.comm.any(failed):
            return False
        self._ledger.count("patches", count())
        return True

    def electrons(
        self, solution: ChargeSolution, trouble: Vector, change: Vector | None = None, kick: Vector | None = None
    ) -> Vector | None:
        """The change of n that cancels the residual around these atoms, and elsewhere is `change`, or zero.

        The patches start from that plus `kick`.
        """
        if (found := self.patches(solution.surface.structure, trouble, 1.0)) is None:
            return None
        n, slope, route = solution.x, solution.linear.slope, found[0].variables
        if change is not None:
            n, slope = n + change, slope + solution.linear.slope_change(change)
        known = n, slope, solution.x, solution.linear.slope, solution.residual, n if kick is None else n + kick
        table = route.fetch(np.column_stack([one.local for one in known]))
        changes = np.zeros(len(table))

        def mend(fragment: Fragment) -> None:
            now, slope, solved, solved_slope, residual, start = table[fragment.variables].T.copy()
            mu = solution.chemical_potential
            surface = fragment.within(Setting(now, slope), Setting(solved, solved_slope), residual, mu)
            reached = self.converge(surface, Vector(start, fragment.comm)).x.local
            changes[fragment.variables[fragment.owned]] = (reached - now)[fragment.owned]

        return n - solution.x + route.give_back(changes) if self.mended(*found, mend) else None
