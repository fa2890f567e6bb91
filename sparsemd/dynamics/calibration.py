"""The k-points that a cell needs and the threshold for a force error, found on the way to self-consistency."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import cast

from ..consistency.scf import SelfConsistency
from ..consistency.spin import ground_state
from ..errors import CalculationError
from ..geometry.structure import Structure
from ..settings import CHECK_EVERY, FORCE_ERROR, Settings
from ..systems.interface import Solution, Surface, System, Variable
from ..systems.tight_binding import TightBindingSystem

_LOG = logging.getLogger("sparsemd")
_NEARLY = 0.005  # e: from this residual on, the states are those that decide the error
_MOST_ROUNDS = 5
SLACK = 2.0  # k-points in use stay until their errors are this many times those allowed, since a change makes a jump
_Guess = Callable[[Surface], Variable]  # gives the first x


def check_interval(system: System, settings: Settings) -> int:
    """The steps between measurements of the force error; 0 for none."""
    if settings.check_every is not None:
        return settings.check_every
    return CHECK_EVERY if system.adapts else 0


def accurate_ground_state(
    system: System, structure: Structure, converge: SelfConsistency, start: _Guess, guessed: bool, check: bool = True
) -> tuple[Solution, float]:
    """The ground state, and its force error if a `check` has set the threshold of a system that `adapts`; else NaN."""
    x, error = _calibrated(system, structure, converge, start) if check and system.adapts else (None, math.nan)
    surface = system.at(structure)
    return ground_state(converge, surface, start(surface) if x is None else x, guessed=guessed), error


def sampled(system: System, structure: Structure, converge: SelfConsistency, start: _Guess, slack: float) -> _Guess:
    """Make k-points that were left to the program fine enough for nearly self-consistent charges, and give those."""
    axes, x = system.axes_to_test(structure), None
    while axes:
        surface = cast(TightBindingSystem, system).charge_surface(structure)
        anew = x is None or surface.has_moments  # too coarse a mesh may have lost them
        solution = converge(surface, start(surface) if anew else x, _NEARLY)
        x, mu = converge.ahead(solution), solution.chemical_potential
        del surface, solution  # to make room
        if not system.refine_kpoints(structure, axes, x, mu, slack):
            return lambda _: x
    return start


def _calibrated(
    system: System, structure: Structure, converge: SelfConsistency, start: _Guess
) -> tuple[Variable, float]:
    """Set the threshold. Returns charges to go on from, and the force error there.

    The SCF is interrupted rather than repeated, so all that this costs is the measurement.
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
    goal = cast(float, system.accuracy.goal)
    missed = f"The force error stays at {error:.2g} eV/Å, above the {goal:g} that force_error allows."
    if error > max(goal, FORCE_ERROR):
        raise CalculationError(f"{missed} Raise electronic_temperature or force_error, or use solver dense.")
    if error > goal:  # the forces are still as good as by default
        _LOG.warning(f"{missed} Raise electronic_temperature, or use solver dense.")
    return x, error
