"""Self-consistent calculations at given geometries."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ellpack import Communicator, Vector

from ..consistency.scf import ScfOptions, SelfConsistency
from ..geometry.checks import checked_structure
from ..geometry.share import Share
from ..geometry.structure import RUN_CHARGES, Structure
from ..ledger import Ledger
from ..ranks import kept_on_root
from ..settings import Settings
from ..systems.interface import Solution, Surface, Variable
from .calibration import SLACK, accurate_ground_state, check_interval, sampled
from .records import Result
from .setup import make_system, options_of

if TYPE_CHECKING:
    from ase import Atoms

_REARRANGED = 0.5  # Å, root mean square: atoms that have moved so far may need other k-points


@dataclass(frozen=True)
class Start:
    """What is known of the electrons beforehand, by atom."""

    magmoms: np.ndarray | None = None
    charges: np.ndarray | None = None

    @classmethod
    def of(cls, atoms: Atoms) -> Start:
        """Moments that are all zero are left out, since none could ever grow from them."""
        moments = atoms.get_initial_magnetic_moments()
        return cls(moments if moments.any() else None, atoms.arrays.get(RUN_CHARGES))

    def own(self, share: Share) -> Start:
        """This rank's part of rank 0's."""
        return Start(*share.distribute(self.magmoms, self.charges))

    def guess(self, surface: Surface) -> Variable:
        return surface.guess(self.magmoms, self.charges)


class GroundStates:
    """One set of atoms at one geometry after another, each started from the last one's charges.

    Only rank 0 gives structures, and only its results hold the arrays by atom.
    """

    def __init__(self, whole: Structure | None, start: Start, settings: Settings, comm: Communicator) -> None:
        if settings.model != "hartree-fock":
            settings = settings.model_copy(update={"dynamics": "bomd"})
        self._settings, self._ledger = settings, Ledger()
        self._system = make_system(None if comm.rank else whole, settings, comm, self._ledger)
        self.no_forces = self._system.no_forces
        self._start = start.own(self._system.share)
        self._x: Variable = None
        self._mu, self._geometries = math.nan, 0
        self._comm, self._sampled_at = comm, np.empty((0, 3))

    def at(self, whole: Structure | None) -> Result:
        system, start, first = self._system, self._start, self._x is None
        structure = system.share.own(whole)
        if not first and (move := system.rearrange(structure)) is not None:
            structure, self._x = system.share.own(whole), move.of_variable(self._x)
        every = check_interval(system, self._settings)
        due, self._geometries = bool(every) and self._geometries % every == 0, self._geometries + 1
        options, guessed = options_of(ScfOptions, self._settings), first and start.magmoms is None
        converge = SelfConsistency(options, system.tolerated, self._ledger, self._mu, watched=first)
        known = start.guess if first else lambda _: self._x
        if first or system.strained(structure) or self._rearranged(whole):
            known = sampled(system, structure, converge, known, 1.0 if first else SLACK)
            self._sampled_at = self._sampled_at if whole is None else whole.positions.copy()
        solution, error = accurate_ground_state(system, structure, converge, known, guessed, check=first or due)
        self._x, self._mu = solution.x, solution.chemical_potential
        forces, virial = solution.forces()
        result = self._result(solution, forces, None if structure.cell is None else virial() / structure.volume)
        del solution
        if due and not system.adapts:
            error = system.force_error(structure, self._x, self._mu, forces)
        return replace(result, scf_iterations=converge.iterations, force_error=error)

    def _rearranged(self, whole: Structure | None) -> bool:
        moves = np.zeros((1, 3)) if whole is None else whole.positions - self._sampled_at
        return self._comm.any((moves**2).sum(axis=1).mean() > _REARRANGED**2)

    def _result(self, solution: Solution, forces: Vector, stress: np.ndarray | None) -> Result:
        by_atom = (None if one is None else one.local for one in (forces, solution.charges, solution.magmoms))
        whole_forces, charges, magmoms = self._system.share.collect(*by_atom)
        return Result(
            energy=solution.energy,
            entropy_term=solution.entropy_term,
            forces=None if self.no_forces else whole_forces,
            stress=None if self.no_forces else stress,
            charges=charges,
            magmoms=magmoms,
            dipole=solution.dipole,
            chemical_potential=solution.chemical_potential,
            gap=solution.gap(estimate=self._settings.gap_every > 0),
            scf_iterations=0,
            kpoints=None if stress is None else self._system.kpoints.counts,
            threshold=self._system.truncation,
            force_error=math.nan,
        )


def single_point(atoms: Atoms | None, settings: Settings, comm: Communicator) -> Result:
    """Of rank 0's atoms."""
    whole = kept_on_root(comm, lambda: checked_structure(cast("Atoms", atoms)))
    states = GroundStates(whole, Start() if atoms is None else Start.of(atoms), settings, comm)
    if states.no_forces:
        logging.getLogger("sparsemd").warning(states.no_forces)
    return states.at(whole)
