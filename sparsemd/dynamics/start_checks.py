"""Whether a structure suits the protocol, and what the user should hear of the start."""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

from ..errors import InputError
from ..geometry.fixed import Fixed
from ..protocol.stages import Stages
from ..settings import Settings
from ..units import AMU, ASE_VELOCITY, BOLTZMANN

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_NOTABLE_DRIFT = 0.01  # of the kinetic energy


def check_start(atoms: Atoms, fixed: Fixed | None, settings: Settings) -> None:
    stages = Stages(settings)
    movers = [stage.cell_mover for stage in stages if stage.cell_mover]
    if movers and not atoms.pbc.any():
        what = {"pressure": "barostat", "shock": "shock", "strain_rate": "strain"}[movers[0]]
        raise InputError(f"A {what} needs a periodic cell. Give the structure one, or leave out {movers[0]}.")
    if stages[0].settings.keep_velocities and not atoms.has("momenta"):
        raise InputError("The structure has no velocities to keep. Remove keep_velocities, or start from a run file.")
    if fixed is not None:
        _check_fixed(fixed, movers)
    _tell_of_velocities(atoms, stages, fixed)


def _check_fixed(fixed: Fixed, movers: list[str]) -> None:
    if not fixed.freedom:
        raise InputError("The structure's constraints fix every atom. Free some, or use `sparsemd energy`.")
    if "shock" in movers:
        raise InputError("A shock moves all atoms, but the structure has fixed ones. Free them, or leave out shock.")
    following = f" They keep their places in the cell, which {movers[0]} changes." if movers else ""
    _LOG.info(f"The structure's fixed atoms take {3 * len(fixed.kinds) - fixed.freedom} degrees of freedom.{following}")


def _tell_of_velocities(atoms: Atoms, stages: Stages, fixed: Fixed | None) -> None:
    first, masses, velocities = stages[0], AMU * atoms.get_masses(), atoms.get_velocities() * ASE_VELOCITY
    kinetic = float(masses @ (velocities**2).sum(axis=1)) / 2
    if first.draws_velocities and kinetic:
        _LOG.info(
            f"The structure's velocities, of about {kinetic / (1.5 * len(atoms) * BOLTZMANN):.0f} K, give way to new "
            f"ones at {first.settings.temperature:g} K. Set keep_velocities to go on with them."
        )
    speed = math.hypot(*masses @ velocities / masses.sum())
    drifts = len(atoms) > 1 and fixed is None and masses.sum() * speed**2 / 2 > _NOTABLE_DRIFT * kinetic
    if drifts and not first.draws_velocities:
        _LOG.info(f"The structure drifts at {100 * speed:.3g} km/s. Temperature and pressure leave that motion out.")
