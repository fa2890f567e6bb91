"""Moments that should form. Where a bond has stretched, zero moment still solves the SCF, but is no minimum.

The moments' part of the Jacobian is χ W − 1, with the spin constants W. They grow where χ W has an eigenvalue above 1.
"""

from __future__ import annotations

import logging
from typing import cast

import numpy as np

from ellpack import Vector

from ..errors import CalculationError
from ..geometry.colouring import lowest_connected
from ..geometry.neighbours import find_pairs
from ..machine import Route
from ..noise import uniform
from ..systems.charges import ChargeSolution, ChargeSurface
from ..systems.interface import Solution, Surface, Variable
from .scf import SelfConsistency

_LOG = logging.getLogger("sparsemd")
_POLARISED = 0.1  # μB on an atom; such moments feel no symmetry that could hold them
_GAIN = 3.0  # of the probe at each turn, so that it gathers wherever an eigenvalue passes that of a sound bond
_NOISE = 0.03  # that feeds it everywhere, whatever has happened before
_ACTIVE, _SETTLED = 0.15, 0.25  # amplitudes: to be part of a mode, and for its eigenvalue to be believed
_LINK = 3.5  # Å between atoms of one mode
_UNSTABLE = 1.02  # the eigenvalue at which to act; the energy at stake goes as the square of the excess
_KICK = 0.3  # μB
_MOST_SHELLS = 4  # of an atom
_TURNS = 10  # of the probe, at one geometry
_MOST_DESCENTS = 6
_LONE_RADICAL = 1.5  # μB, summed without sign; no other arrangement of one unpaired electron is worth a search
_ROUGHLY = 0.02  # e
_LOWER = 1e-3  # eV; of two states that are as low, the first is kept


class _Modes:
    """Groups of near ones among the `active` atoms."""

    def __init__(self, surface: ChargeSurface, active: np.ndarray) -> None:
        halo, share = surface.interactions.near.halo, surface.placement.share
        nearby = np.flatnonzero(halo.route.fetch(active))
        first, second, _ = find_pairs(surface.interactions.structure.subset(nearby), _LINK)
        self._route = Route(share.places, lowest_connected(halo, (nearby[first], nearby[second]), share.comm)[active])
        self._ids = share.ids[active]

    def total(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """For each active atom, the sum, maximum or minimum of the values in its mode."""
        return self._route.fetch(self._route.give_back(values, operation))

    def signs(self, amplitudes: np.ndarray) -> np.ndarray:
        """Both signs are as good. Take that of an upward moment in all, or else on the mode's first strong atom."""
        first = self.total(np.where(abs(amplitudes) > 0.5, 2 * self._ids + (amplitudes < 0), np.inf), np.minimum)
        net = self.total(amplitudes)
        return np.where(abs(net) > 0.3 * self.total(abs(amplitudes)), np.sign(net), 1 - 2 * (first % 2))


def probed(solution: ChargeSolution, probe: Vector | None, turn: int) -> tuple[Vector, Vector | None]:
    """One turn of a power iteration, scaled place by place, so that one response serves all modes of the box.

    Returns the next probe, and a change of x that leaves each unstable mode, if there is any.
    """
    placement, space = solution.surface.placement, solution.surface.placement.space
    assert solution.magmoms is not None
    atom, shell = space.moment_atom, np.arange(len(space.moment_atom))
    draws = uniform(turn, _MOST_SHELLS * placement.share.ids[atom] + shell - np.searchsorted(atom, atom), 1)
    noise = solution.x.like(np.append(np.zeros(space.sites), _NOISE * (2 * draws - 1)))
    if probe is None:
        return noise, None
    unpolarised = ~space.is_charge & (abs(solution.magmoms.local[space.atom]) < _POLARISED)
    probe = probe * unpolarised
    with placement.ledger.phase("kernel"):
        field = solution.linear.slope_change(probe)
        image = solution.apply_susceptibility(field) * unpolarised
    following = _GAIN * image + noise
    amplitudes = np.bincount(space.atom, following.local)
    if not probe.comm.any((active := abs(amplitudes) > _ACTIVE).any()):
        return following, None

    def by_atom(values: Vector) -> np.ndarray:
        return np.bincount(space.atom, values.local)[active]

    modes, amplitudes = _Modes(solution.surface, active), amplitudes[active]
    gained, held = (modes.total(-by_atom(field * one)) for one in (image, probe))  # Rayleigh's quotient
    unstable = (gained > _UNSTABLE * held) & (modes.total(abs(by_atom(probe)), np.maximum) > _SETTLED)
    peaks, scales, kicks = modes.total(abs(amplitudes), np.maximum), np.ones(space.atoms), np.zeros(space.atoms)
    scales[active] = 1 / np.maximum(peaks, 1)
    kicks[active] = _KICK * unstable * modes.signs(amplitudes / peaks) / peaks
    return following * scales[space.atom], following * kicks[space.atom] if probe.comm.any(unstable.any()) else None


def _descended(converge: SelfConsistency, surface: Surface, x: Variable, roughly: bool = False) -> ChargeSolution:
    """The solution from x, left again for as long as it is unstable. The first one need be right only `roughly`."""
    for _ in range(_MOST_DESCENTS):
        solution = cast(ChargeSolution, converge(surface, x, _ROUGHLY * roughly))
        probe, kick = probed(solution, None, 0)
        for turn in range(1, _TURNS):
            converge.pause()
            probe, kick = probed(solution, probe, turn)
        if kick is None and not roughly:
            return solution
        x, roughly = solution.x if kick is None else solution.x + kick, False
        del solution
    return cast(ChargeSolution, converge(surface, x))


def ground_state(converge: SelfConsistency, surface: Surface, x: Variable, guessed: bool) -> Solution:
    """A stable solution from x.

    Moments that were only `guessed` are all parallel, which a stretched bond keeps although opposed ones are lower. So
    if moments remain, they are grown from zero too, and the lower state is taken.
    """
    if not surface.has_moments:
        return surface.self_consistent(x, converge)
    solution = _descended(converge, surface, x)
    assert solution.magmoms is not None
    size, net = abs(solution.magmoms).sum(), abs(solution.magmoms.sum())
    if not guessed or size < _POLARISED or (size < _LONE_RADICAL and abs(net - 1) < _POLARISED):
        return solution
    parallel, energy, unpolarised = solution.x, solution.energy, solution.surface.placement.charge_part(solution.x)
    del solution
    try:
        grown = _descended(converge, surface, unpolarised, True)
        if grown.energy < energy - _LOWER:
            return grown
        del grown
    except CalculationError as error:
        _LOG.warning(f"The moments stay parallel, and opposed ones may be lower: the search for those failed. {error}")
    return converge(surface, parallel)
