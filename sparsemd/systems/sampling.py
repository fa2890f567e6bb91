"""The mesh of k-points that a cell needs, found by measurement.

The energy at k is Σ_R F_R cos(2π k·R). F_0 is the crystal's, and the others come from electrons that meet their own
image at R. A mesh keeps the F_R of its supercell. Moving it by half a spacing along one axis turns the sign of the
nearest ones along that axis, so half of the change is the error that they cause. So it is for forces and stress.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from ase.data import covalent_radii

from ellpack import Vector

from ..electrons.kpoints import GAMMA, KPoints, Triple
from ..errors import CalculationError
from ..geometry.cell import heights
from ..geometry.molecules import covalent_bonds
from ..geometry.share import Share
from ..geometry.structure import Structure
from ..model.tight_binding import TightBinding
from ..ranks import on_root

# The errors that one axis may cause
ENERGY_ERROR = 5e-4  # eV per atom
VIRIAL_ERROR = 5e-3  # eV per atom; 0.08 GPa at 10 Å³ per atom
FORCE_ERROR = 1e-2  # eV/Å, root mean square over the atoms
_CHEAP, _FINER = 100_000, 0.25  # a mesh of fewer matrix entries in all takes milliseconds, and may err by this share
# From which height of a cell there is nothing to measure
_TUNNEL = 6.0  # Å beyond the widest molecule, which electrons would have to cross from one molecule to the next
_ROOMY = 10.0  # Å³ per atom, as in water. With less, the electrons cross a longer way in proportion
_FAR, _MANY_ATOMS = 30.0, 500  # Å. The electrons of a metal reach further, but so many atoms share the error
_LONGEST_MOLECULE = 50  # bonds; a longer one counts as a solid
_GROWTH = 1.3  # of the points along an axis
_MOST_POINTS = 300_000


@dataclass(frozen=True)
class Sample:
    """What one mesh gives, at fixed charges."""

    energy: float
    forces: Vector
    virial: np.ndarray

    def excess(self, between: Sample, atoms: int) -> float:
        """The largest of the errors, each over what is allowed, from the sample halfway `between` these points."""
        energy = abs(self.energy - between.energy) / atoms / ENERGY_ERROR
        virial = abs(self.virial - between.virial).max() / atoms / VIRIAL_ERROR
        force = (self.forces - between.forces).norm() / atoms**0.5 / FORCE_ERROR
        return self.forces.comm.max(max(energy, virial, force) / 2)


def widest_molecule(structure: Structure) -> float:
    """Its diameter in Å, with the atoms' covalent radii. Infinite in a solid, where bonds join an atom to its image."""
    first, second, vectors = covalent_bonds(structure)
    molecule, joined = np.arange(len(structure)), structure.positions.copy()
    for _ in range(_LONGEST_MOLECULE):  # each atom joins a neighbour of a lower label, and moves to its side
        lower = np.flatnonzero(molecule[second] < molecule[first])
        if not len(lower):
            break
        atoms, once = np.unique(first[lower], return_index=True)
        bonds = lower[once]
        molecule[atoms] = molecule[second[bonds]]
        joined[atoms] = joined[second[bonds]] - vectors[bonds]
    if len(lower) or not np.allclose(joined[second] - joined[first], vectors, atol=0.1):
        return math.inf
    sums = np.column_stack([np.bincount(molecule, along) for along in joined.T])
    centres = sums[molecule] / np.bincount(molecule)[molecule, None]
    return 2 * float((np.linalg.norm(joined - centres, axis=1) + covalent_radii[structure.numbers]).max())


def doubtful_axes(structure: Structure, share: Share) -> list[int]:
    """Those along which the cell is so short that Γ may be too little. Collective."""
    cell, atoms = cast(np.ndarray, structure.cell), share.places.total
    lengths, volume = share.comm.broadcast((heights(cell), structure.volume))
    tunnel = _TUNNEL * max(1.0, _ROOMY * atoms / volume)
    reach = _FAR if atoms >= _MANY_ATOMS else math.inf
    if ((lengths > tunnel) & (lengths < reach)).any():
        numbers, positions = share.collect(structure.numbers, structure.positions)
        reach = min(reach, tunnel + on_root(share.comm, lambda: widest_molecule(Structure(numbers, positions, cell))))
    return np.flatnonzero(lengths < reach).tolist()


def refined(
    kpoints: KPoints, axes: list[int], sample: Callable[[KPoints], Sample], model: TightBinding, slack: float
) -> KPoints:
    """These points, if no error is over `slack` times what is allowed. Else the first finer mesh with none over it."""
    while True:
        here = sample(kpoints)
        cheap = kpoints != GAMMA and kpoints.copies * model.orbitals**2 < _CHEAP
        limit = slack * _FINER if cheap else slack
        coarse = [axis for axis in axes if here.excess(sample(kpoints.between(axis)), model.atoms) > limit]
        if not coarse:
            return kpoints
        counts = (math.ceil(_GROWTH * n) if axis in coarse else n for axis, n in enumerate(kpoints.counts))
        kpoints, slack = KPoints(cast(Triple, tuple(counts))), 1.0
        if kpoints.copies > _MOST_POINTS:
            raise CalculationError(
                f"This cell needs over {_MOST_POINTS:,} k-points. Raise the electronic_temperature, or set kpoints."
            )
