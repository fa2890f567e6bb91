"""Trouble at a few atoms is mended in patches around them, at a cost that does not grow with the box."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..consistency.scf import ScfOptions, SelfConsistency
from ..errors import CalculationError
from ..geometry.patches import find_patches
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..systems.charges import ChargeSolution
from ..systems.fragment import Fragment
from ..systems.interface import Solution, Surface, System, Vector
from ..systems.tight_binding import TightBindingSystem

T = TypeVar("T")

LEAST_ATOMS = 100  # a smaller box is its own patch
_TOLERANCE, _MOST_ITERATIONS = 2e-5, 40  # of a patch's SCF: e, and density matrices


class Repair:
    """The ranks share the patches, and each gets all the results."""

    def __init__(self, system: System, ledger: Ledger) -> None:
        self._system, self._ledger = system, ledger
        self._scf = ScfOptions(_TOLERANCE, _MOST_ITERATIONS, "kernel", 1.0)

    def converge(self, surface: Surface, x: np.ndarray) -> Solution:
        return SelfConsistency(self._scf, 0.0, Ledger(), np.nan)(surface, x)

    def each(
        self, structure: Structure, trouble: np.ndarray, share: float, mend: Callable[[Fragment], T]
    ) -> list[T] | None:
        """`mend` of each patch. None if one fails, or if they hold more than this share of the atoms."""
        system = self._system
        if not isinstance(system, TightBindingSystem) or system.x_is_matrix or len(structure) < LEAST_ATOMS:
            return None
        patches, comm = find_patches(structure, trouble, share * len(structure)), system.comm
        if patches is None or any(2 * len(patch.atoms) > len(structure) or patch.edge.all() for patch in patches):
            return None
        mine: list[T] | None
        try:
            mine = [mend(system.fragment(patch)) for patch in patches[comm.rank :: comm.size]]
        except CalculationError:
            mine = None
        shares = [results for results in comm.allgather(mine) if results is not None]
        if len(shares) < comm.size:
            return None
        self._ledger.count("patches", len(patches))
        return [result for results in shares for result in results]

    def electrons(
        self, solution: ChargeSolution, trouble: np.ndarray, change: np.ndarray | None = None, kick: Vector = 0.0
    ) -> np.ndarray | None:
        """The change of n that cancels the residual around these atoms, and elsewhere is `change`, or zero.

        The patches start from that plus `kick`.
        """
        n, potential = solution.x, solution.potential
        if change is not None:
            n, potential = n + change, potential + solution.apply_hessian(change)
        start = n + kick

        def mend(fragment: Fragment) -> tuple[np.ndarray, np.ndarray]:
            found = self.converge(fragment.within(solution, n, potential), start[fragment.variables])
            return fragment.variables[fragment.owned], found.x[fragment.owned]

        if (results := self.each(solution.surface.structure, trouble, 1.0, mend)) is None:
            return None
        mended = n.copy()
        for variables, values in results:
            mended[variables] = values
        return mended - solution.x
