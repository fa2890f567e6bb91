"""Self-consistent calculations at given geometries."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ellpack import Communicator

from ..consistency.scf import ScfOptions, SelfConsistency
from ..consistency.spin import ground_state
from ..geometry.checks import checked_structure
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..settings import Settings
from ..systems.interface import Vector
from .records import Result
from .setup import make_system, options_of

if TYPE_CHECKING:
    from ase import Atoms


def initial_magmoms(atoms: Atoms) -> np.ndarray | None:
    """The atoms' moments, unless they are all zero, from which no moment could ever grow."""
    moments = atoms.get_initial_magnetic_moments()
    return moments if moments.any() else None


class GroundStates:
    """One set of atoms at one geometry after another, each started from the last one's charges."""

    def __init__(
        self, structure: Structure, magmoms: np.ndarray | None, settings: Settings, comm: Communicator
    ) -> None:
        if settings.model != "hartree-fock":
            settings = settings.model_copy(update={"dynamics": "bomd"})
        self._settings, self._magmoms, self._ledger = settings, magmoms, Ledger()
        self._system = make_system(structure, settings, comm, self._ledger)
        self._x: Vector = None
        self._mu = math.nan

    def at(self, structure: Structure) -> Result:
        if self._x is not None:
            (self._x,) = self._system.rearrange(structure, [self._x])
        surface = self._system.at(structure)
        options, truncation = options_of(ScfOptions, self._settings), self._system.truncation
        converge = SelfConsistency(options, truncation, self._ledger, self._mu, watched=self._x is None)
        x = surface.guess(self._magmoms) if self._x is None else self._x
        solution = ground_state(converge, surface, x, guessed=self._x is None and self._magmoms is None)
        self._x, self._mu = solution.x, solution.chemical_potential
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
            scf_iterations=converge.iterations,
        )


def single_point(atoms: Atoms, settings: Settings, comm: Communicator) -> Result:
    structure = checked_structure(atoms)
    return GroundStates(structure, initial_magmoms(atoms), settings, comm).at(structure)
