"""What is amiss in the repulsions of an .skf set: cliffs, small jumps, and pairs that have none."""

from __future__ import annotations

import itertools

import numpy as np

from ...units import BOHR, HARTREE
from ..parameters import Hazard, ParameterSet
from ..sets.catalogue import Pair
from .skf_consistency import repulsions_differ
from .skf_file import Repulsion, SkfFile, bond_length
from .skf_sets import Recognition

_LARGEST_STEP = 1e-3  # eV; a repulsion that jumps by more draws a warning
_CLIFF, _HIGH_CLIFF = 0.5, 10.0  # eV
_EDGE = 0.02  # Å, on either side of a cliff whose both sides are of use
_BOND = 1.2  # times the length of a bond


def inspect(result: ParameterSet, files: dict[Pair, SkfFile], recognition: Recognition, name: str) -> None:
    """Give the model its warnings and hazards, or the reason why it has no forces."""
    symbols = [element.symbol for element in result.elements]
    if all(file.repulsion.is_absent for file in files.values()):
        result.no_forces = (
            f"The set {name} has no repulsion between atoms, so it gives charges and the electronic energy, but no "
            f"forces or stress. For those, set model to another set with {', '.join(symbols)}; "
            "`sparsemd models` lists some."
        )
        return
    for kinds in itertools.combinations_with_replacement(range(len(symbols)), 2):
        pair = symbols[kinds[0]], symbols[kinds[1]]
        forward, backward = files[pair], files[pair[::-1]]
        known = recognition.origins[pair] if pair in recognition.published else None
        subject = f"The {'-'.join(pair)} repulsion of {f'{known.name}, as published,' if known else forward.path}"
        if forward.repulsion.is_absent:
            reach = _BOND * bond_length(pair)
            cause = f"{subject} is zero everywhere, so it cannot describe a bond, below {reach:.2f} Å."
            result.hazards.append(Hazard(kinds, 0.0, reach, cause))
            result.warnings.append(f"{cause} The calculation stops if two such atoms come that close.")
        else:
            _inspect_jumps(result, forward.repulsion, kinds, bond_length(pair), subject, known.repair if known else "")
        if repulsions_differ(forward, backward, pair):
            result.warnings.append(f"{forward.path} and {backward.path} differ in their repulsion. The first is used.")


def _jumps(repulsion: Repulsion) -> tuple[np.ndarray, np.ndarray]:
    """Where its pieces meet, in Å, and by how many eV it jumps there."""
    breaks = repulsion.breaks[repulsion.breaks > 0]
    return BOHR * breaks, HARTREE * np.abs(repulsion(breaks + 1e-9) - repulsion(breaks - 1e-9))


def has_cliff(repulsion: Repulsion) -> bool:
    return not repulsion.is_absent and bool(_jumps(repulsion)[1].max() >= _CLIFF)


def _inspect_jumps(
    result: ParameterSet, repulsion: Repulsion, kinds: tuple[int, int], bond: float, subject: str, repair: str
) -> None:
    """Behind a high cliff, or one where the spline meets its inner wall, the repulsion means nothing."""
    places, steps = _jumps(repulsion)
    walls = (steps >= _HIGH_CLIFF) | ((steps >= _CLIFF) & (places == BOHR * repulsion.breaks[0]))
    inner = int(np.flatnonzero(walls).max(initial=0))
    cliffs = inner + np.flatnonzero(steps[inner:] >= _CLIFF)
    for index in cliffs.tolist():
        place = float(places[index])
        cause = f"{subject} has a cliff at {place:.3f} Å, where it jumps by {steps[index]:.3g} eV."
        low, high = (0.0, place) if walls[index] else (place - _EDGE, place + _EDGE)
        result.hazards.append(Hazard(kinds, low, high, cause, repair))
        if index == cliffs[-1]:
            result.warnings.append(f"{cause} The calculation stops if two such atoms reach it. {repair}".strip())
    steps[places < bond / 2] = 0  # no atoms get there
    if not len(cliffs) and steps.max() > _LARGEST_STEP:
        result.warnings.append(
            f"{subject} jumps by {steps.max():.2g} eV at {places[steps.argmax()]:.3f} Å, so the energy is not "
            "conserved when two such atoms pass that distance."
        )
