"""The threshold for a force error, found on the way to self-consistency."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import cast

from ..consistency.scf import SelfConsistency
from ..geometry.structure import Structure
from ..settings import CHECK_EVERY, Settings
from ..systems.interface import System, Vector
from ..systems.tight_binding import TightBindingSystem

_LOG = logging.getLogger("sparsemd")
_NEARLY = 0.005  # e: from this residual on, the states are those that decide the error
_MOST_ROUNDS = 5


def check_interval(system: System, settings: Settings) -> int:
    """The steps between measurements of the force error; 0 for none."""
    if settings.check_every is not None:
        return settings.check_every
    return CHECK_EVERY if system.adapts else 0


def calibrated(
    system: System, structure: Structure, converge: SelfConsistency, start: Callable[..., Vector]
) -> tuple[Vector, float]:
    """Set the threshold of a system that `adapts`. Returns charges to go on from, and the force error there.

    `start` gives the first charges, from the surface. The SCF is interrupted rather than repeated, so all that this
    costs is the measurement.
    """
    system, x = cast(TightBindingSystem, system), None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        surface = system.charge_surface(structure)
        solution = converge(surface, start(surface) if x is None else x, _NEARLY)
        measured, mu, forces = solution.x, solution.chemical_potential, solution.forces()[0]
        x = converge.ahead(solution)
        del surface, solution  # to make room
        error = system.force_error(structure, measured, mu, forces)
        _LOG.info(f"The largest force error is {error:.2g} eV/Å at a threshold of {system.truncation:g}.")
        if not rounds_left or system.retune(structure, error, [], running=False) is None:
            break
        _LOG.info(f"The threshold goes to {system.truncation:g}.")
    if error > cast(float, system.accuracy.goal):
        _LOG.warning(
            f"The force error stays at {error:.2g} eV/Å, above the {system.accuracy.goal:g} that force_error allows. "
            "Raise electronic_temperature, or use solver dense."
        )
    return x, error
