"""Copies of one box that start alike move alike for ever, and each reaction in them would count several times.

So their velocities are drawn anew, at the temperature that they have.
"""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from ..protocol.stages import Stage
from ..units import BOLTZMANN

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_COLD = 1.0  # K; velocities that are this small would part the copies only after picoseconds
_WARMING = 20.0  # fs, in which copies that start at rest get their motion from the forces. It is redrawn as it grows
_LEAST_DISTINCT = 3  # velocities; a flow or a single vibration of a crystal has fewer, or has them along one line
_ROUNDING = 1e-3  # Å, of the positions in a file


def parting_steps(atoms: Atoms, first: Stage) -> list[int]:
    """The steps after which the copies get velocities of their own, if there are any that start alike."""
    settings = first.settings
    if first.draws_velocities and settings.temperature:
        return []
    as_given = settings.keep_velocities and settings.temperature is None
    if settings.repeat == (1, 1, 1) and (as_given or first.draws_velocities or not is_repeated(atoms)):
        return []
    velocities = atoms.get_velocities()
    velocities -= np.average(velocities, axis=0, weights=atoms.get_masses())
    temperature = np.mean(atoms.get_masses()[:, None] * velocities**2) / BOLTZMANN
    if temperature >= _COLD and not first.draws_velocities:
        _LOG.info("The copies would move alike, so all atoms get new velocities, at the structure's temperature.")
        return [0]
    _LOG.info(f"The copies start alike from rest. Within {_WARMING:g} fs they get velocities of their own.")
    return [1, *(math.ceil(_WARMING / share / settings.timestep) for share in (16, 4, 1))]


def is_repeated(atoms: Atoms) -> bool:
    """Whether these are copies of a smaller box with its thermal velocities, as ASE's `repeat` makes them."""
    moving = atoms.get_momenta().any(axis=1)
    momenta, positions = atoms.get_momenta()[moving], atoms.positions[moving]
    if not atoms.pbc.all() or (momenta == momenta[:1]).all(axis=1).sum() < 2:
        return False
    distinct, first, kinds, counts = np.unique(momenta, True, True, True, axis=0)
    if len(distinct) < _LEAST_DISTINCT or np.linalg.matrix_rank(distinct, rtol=1e-6) < 2 or np.ptp(counts):
        return False
    # Each of k copies is shifted from the first by a k-th of a lattice vector.
    shifts = counts[0] * (positions - positions[first[kinds.ravel()]]) @ np.linalg.inv(atoms.cell.array)
    return bool(abs((shifts - shifts.round()) @ atoms.cell.array).max() < counts[0] * _ROUNDING)
