"""Moments that should form. Where a bond has stretched, zero moment still solves the SCF, but is no minimum.

The moments' part of the Jacobian is χ W − 1, with the spin constants W. They grow where χ W has an eigenvalue above 1.
"""

from __future__ import annotations

import logging
from typing import cast

import numpy as np

from ..errors import CalculationError
from ..geometry.neighbours import find_pairs
from ..geometry.structure import Structure
from ..systems.charges import ChargeSolution
from ..systems.interface import Solution, Surface, Vector
from .scf import SelfConsistency

_LOG = logging.getLogger("sparsemd")
_POLARISED = 0.1  # μB on an atom; such moments feel no symmetry that could hold them
_GAIN = 3.0  # of the probe at each turn, so that it gathers wherever an eigenvalue passes that of a sound bond
_NOISE = 0.03  # that feeds it everywhere, whatever has happened before
_ACTIVE, _SETTLED = 0.15, 0.25  # amplitudes: to be part of a mode, and for its eigenvalue to be believed
_LINK = 3.5  # Å between atoms of one mode
_UNSTABLE = 1.02  # the eigenvalue at which to act; the energy at stake goes as the square of the excess
_KICK = 0.3  # μB
_TURNS = 10  # of the probe, at one geometry
_MOST_DESCENTS = 6
_LONE_RADICAL = 1.5  # μB, summed without sign; no other arrangement of one unpaired electron is worth a search
_ROUGHLY = 0.02  # e
_LOWER = 1e-3  # eV; of two states that are as low, the first is kept


def _modes(structure: Structure, active: np.ndarray) -> np.ndarray:
    """For each of these atoms, the number of the group of near ones that it is in."""
    alone = Structure(structure.numbers[active], structure.positions[active], structure.cell)
    first, second, _ = find_pairs(alone, _LINK)
    labels, lowest = np.full(len(active), -1), np.arange(len(active))
    while (labels != lowest).any():
        labels, lowest = lowest, lowest[lowest]
        np.minimum.at(lowest, first, labels[second])
    return np.unique(labels, return_inverse=True)[1]


def _signs(mode: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Both signs are as good. Take that of an upward moment in all, or else on the mode's first strong atom."""
    net, strong = np.bincount(mode, amplitudes), np.flatnonzero(abs(amplitudes) > 0.5)
    first = amplitudes[strong[np.unique(mode[strong], return_index=True)[1]]]
    return np.sign(np.where(abs(net) > 0.3 * np.bincount(mode, abs(amplitudes)), net, first))


def probed(solution: ChargeSolution, probe: np.ndarray | None, turn: int) -> tuple[np.ndarray, np.ndarray]:
    """One turn of a power iteration, scaled place by place, so that one response serves all modes of the box.

    Returns the next probe, and a change of x that leaves each unstable mode, if there is any.
    """
    surface, space = solution.surface, solution.surface.placement.space
    assert solution.magmoms is not None
    atom, kick = space.moment_atom, np.zeros(space.size)
    unpolarised, noise = abs(solution.magmoms[atom]) < _POLARISED, np.random.default_rng(turn).uniform(-1, 1, len(atom))
    if probe is None:
        return _NOISE * noise, kick
    probe = probe * unpolarised
    with surface.placement.ledger.phase("kernel"):
        field = surface.interactions.potential_change(solution.x, np.append(kick[: space.sites], probe))
        image = space.collect(solution.density.response(space.spread(field)))[space.sites :] * unpolarised
    following = _GAIN * image + _NOISE * noise
    amplitudes = np.bincount(atom, following)
    if not len(active := np.flatnonzero(abs(amplitudes) > _ACTIVE)):
        return following, kick

    def of_modes(values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        result = np.zeros(mode.max() + 1)
        reduce.at(result, mode, values[active])
        return result

    mode, field = _modes(surface.structure, active), -field[space.sites :]
    gained, held = (of_modes(np.bincount(atom, field * one), np.add) for one in (image, probe))  # Rayleigh's quotient
    unstable = (gained > _UNSTABLE * held) & (of_modes(abs(np.bincount(atom, probe)), np.maximum) > _SETTLED)
    peaks, scales, kicks = of_modes(abs(amplitudes), np.maximum)[mode], np.ones(space.atoms), np.zeros(space.atoms)
    scales[active] = 1 / np.maximum(peaks, 1)
    kicks[active] = (_KICK * unstable * _signs(mode, amplitudes[active] / peaks))[mode] / peaks
    kick[space.sites :] = kicks[atom] * following
    return scales[atom] * following, kick


def _descended(converge: SelfConsistency, surface: Surface, x: Vector, roughly: bool = False) -> ChargeSolution:
    """The solution from x, left again for as long as it is unstable. The first one need be right only `roughly`."""
    for _ in range(_MOST_DESCENTS):
        solution = cast(ChargeSolution, converge(surface, x, _ROUGHLY * roughly))
        probe, kick = probed(solution, None, 0)
        for turn in range(1, _TURNS):
            converge.pause()
            probe, kick = probed(solution, probe, turn)
        if not (kick.any() or roughly):
            return solution
        x, roughly = solution.x + kick, False
        del solution
    return cast(ChargeSolution, converge(surface, x))


def ground_state(converge: SelfConsistency, surface: Surface, x: Vector, guessed: bool) -> Solution:
    """A stable solution from x.

    Moments that were only `guessed` are all parallel, which a stretched bond keeps although opposed ones are lower. So
    if moments remain, they are grown from zero too, and the lower state is taken.
    """
    if not surface.moments:
        return surface.self_consistent(x, converge)
    solution = _descended(converge, surface, x)
    assert solution.magmoms is not None
    size, net = abs(solution.magmoms).sum(), abs(solution.magmoms.sum())
    if not guessed or size < _POLARISED or (size < _LONE_RADICAL and abs(net - 1) < _POLARISED):
        return solution
    parallel, energy = solution.x, solution.energy
    del solution
    try:
        grown = _descended(converge, surface, np.append(parallel[: -surface.moments], np.zeros(surface.moments)), True)
        if grown.energy < energy - _LOWER:
            return grown
        del grown
    except CalculationError as error:
        _LOG.warning(f"The moments stay parallel, and opposed ones may be lower: the search for those failed. {error}")
    return converge(surface, parallel)
