"""Self-consistent calculations at given geometries."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ellpack import Communicator

from ..consistency.scf import ScfOptions, SelfConsistency
from ..geometry.checks import checked_structure
from ..geometry.structure import RUN_CHARGES, Structure
from ..ledger import Ledger
from ..settings import Settings
from ..systems.interface import Solution, Surface, Vector
from .calibration import accurate_ground_state, check_interval
from .records import Result
from .setup import make_system, options_of

if TYPE_CHECKING:
    from ase import Atoms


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

    def guess(self, surface: Surface) -> Vector:
        return surface.guess(self.magmoms, self.charges)


class GroundStates:
    """One set of atoms at one geometry after another, each started from the last one's charges."""

    def __init__(self, structure: Structure, start: Start, settings: Settings, comm: Communicator) -> None:
        if settings.model != "hartree-fock":
            settings = settings.model_copy(update={"dynamics": "bomd"})
        self._settings, self._start, self._ledger = settings, start, Ledger()
        self._system = make_system(structure, settings, comm, self._ledger)
        self._x: Vector = None
        self._mu, self._geometries = math.nan, 0

    def at(self, structure: Structure) -> Result:
        system, start, first = self._system, self._start, self._x is None
        if not first:
            (self._x,) = system.rearrange(structure, [self._x]) or [self._x]
        every = check_interval(system, self._settings)
        due, self._geometries = bool(every) and self._geometries % every == 0, self._geometries + 1
        options, guessed = options_of(ScfOptions, self._settings), first and start.magmoms is None
        converge = SelfConsistency(options, system.tolerated, self._ledger, self._mu, watched=first)
        known = start.guess if first else lambda _: self._x
        solution, error = accurate_ground_state(system, structure, converge, known, guessed, check=first or due)
        self._x, self._mu = solution.x, solution.chemical_potential
        result = self._result(structure, solution, converge.iterations, error)
        del solution
        if due and not system.adapts:
            return replace(result, force_error=system.force_error(structure, self._x, self._mu, result.forces))
        return result

    def _result(self, structure: Structure, solution: Solution, iterations: int, force_error: float) -> Result:
        forces, virial = solution.forces()
        return Result(
            energy=solution.energy,
            entropy_term=solution.entropy_term,
            forces=forces,
            stress=None if structure.cell is None else virial / structure.volume,
            charges=solution.charges,
            magmoms=solution.magmoms,
            dipole=solution.dipole,
            chemical_potential=solution.chemical_potential,
            gap=solution.gap(estimate=self._settings.gap_every > 0),
            scf_iterations=iterations,
            threshold=self._system.truncation,
            force_error=force_error,
        )


def single_point(atoms: Atoms, settings: Settings, comm: Communicator) -> Result:
    structure = checked_structure(atoms)
    return GroundStates(structure, Start.of(atoms), settings, comm).at(structure)
