"""The whole charge of each molecule, as a chemist would write it. Those of a frame add up to the box's."""

from __future__ import annotations

import heapq
import math

import numpy as np
from ase.symbols import symbols2numbers

from ...machine import compiled, inlined
from ..source import Source
from .following import View
from .molecules import Turnover

_NONMETALS = symbols2numbers("HHeBCNOFNeSiPSClArGeAsSeBrKrSbTeIXeAtRn")
# The terms of `_misfit`, in e². It is convex in the whole charge as long as 2 _SPIN + _CHANGE is below 2.
_SPIN = 0.3  # for each unpaired electron that the moment does not show; so without spin, for an open shell
_CHANGE = 0.3  # for a change of the whole charge
_CLASS_WEIGHT = 0.01  # a network or a large cluster takes what the molecules leave
_LARGEST_CHARGE = 10.0  # of an atom; beyond it, a frame has blown up
_WHOLE = 0.2  # e by which the charges of a box may miss a whole number
_BYSTANDERS = 0  # the group of the molecules that do not react in a frame


def ionic_charges(charges: np.ndarray, is_metal: np.ndarray, pairs: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Mulliken's charges, with the electrons that each metal atom has from its ligands given back to those.

    A pair of electrons of which the metal holds the share x has the order B = 4 x (1 − x). So 2 x = 1 − √(1 − B).
    """
    dative = is_metal[pairs[:, 0]] != is_metal[pairs[:, 1]]
    lent = 1 - np.sqrt(1 - np.clip(orders[dative], 0, 1))
    involved = np.bincount(pairs[dative].ravel(), np.repeat(lent, 2), len(charges))
    return charges + np.where(is_metal, involved, -involved)


@inlined
def _misfit(whole: int, charge: float, moment: float, protons: int, held: float) -> float:
    odd = (protons - whole) % 2
    unexplained = abs((moment - odd + 1) % 2 - 1)  # from the nearest count of unpaired electrons that can be
    return (whole - charge) ** 2 + _SPIN * unexplained + _CHANGE * (whole != held)


@compiled
def apportion(
    charges: np.ndarray,
    moments: np.ndarray,
    protons: np.ndarray,
    held: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """The whole charges with the least weighted misfit that add up to each group's total, unless that is NaN.

    `held` has the whole charges so far, or NaN. Each molecule starts from its own best charge. Since the misfit is
    convex, a sum is then best mended by taking the cheapest step of one electron again and again.
    """

    def price(one: int, start: int, step: int) -> float:
        seen = charges[one], moments[one], protons[one], held[one]
        return weights[one] * (_misfit(start + step, *seen) - _misfit(start, *seen))

    wholes = np.zeros(len(charges), np.int64)
    missing = totals.copy()
    for one in range(len(charges)):
        below = math.floor(charges[one])
        wholes[one] = below + (price(one, below, 1) < 0)
        missing[groups[one]] -= wholes[one]
    steps = (missing > 0).astype(np.int64) - (missing < 0)
    offers = [(price(one, wholes[one], steps[groups[one]]), one) for one in np.flatnonzero(steps[groups])]
    heapq.heapify(offers)
    left = np.abs(missing[steps != 0]).sum()
    while left:
        one = heapq.heappop(offers)[1]
        group = groups[one]
        if missing[group]:
            wholes[one] += steps[group]
            missing[group] -= steps[group]
            left -= 1
            heapq.heappush(offers, (price(one, wholes[one], steps[group]), one))
    return wholes


class Charges:
    """Follows the views of one set of criteria. All arrays hold a molecule's value at its root.

    The products of a reaction share the charge of its reactants, by what they hold a lifetime later. The other
    molecules pass an electron only if their charges, averaged over a lifetime, clearly call for it.
    """

    def __init__(self, reader: Source) -> None:
        self._reader = reader
        self._is_metal = ~np.isin(reader.numbers, _NONMETALS)
        self._time = math.nan
        self._total = math.nan  # the box's charge
        self._means = np.zeros((2, len(reader.numbers)))  # of the ionic charge and of the size of the moment
        self._is_classed = np.zeros(len(reader.numbers), bool)
        self.wholes = np.zeros(len(reader.numbers), np.int64)
        self.mulliken = np.zeros(0)  # in the frame of the last view
        self.moments = np.zeros(0)  # their sizes there; NaN without spin

    def update(self, view: View, leaders: np.ndarray) -> np.ndarray:
        """Returns the roots of the molecules that are new or have another charge. `leaders` are all roots."""
        molecules, turnover = view.molecules, view.turnover
        self.mulliken, self.moments, seen = self._read(view.moment.index, molecules.roots)
        held = self.wholes.astype(float)
        groups = np.full(len(held), _BYSTANDERS)
        if math.isnan(self._time):
            self._means = seen
            held[:] = math.nan
            total = seen[0].sum()
            self._total = round(total) if abs(total - round(total)) < _WHOLE else math.nan
        else:
            lifetime = view.criteria.lifetime
            memory = math.exp((self._time - view.moment.time) / lifetime) if lifetime else 0.0
            self._means = seen + memory * (self._means - seen)
        totals = np.array([self._total], float)
        if turnover is not None:
            self._means[:, turnover.atoms] = self._read(view.ahead, molecules.roots)[2][:, turnover.atoms]
            held[turnover.atoms] = math.nan
            groups[turnover.atoms], totals = self._reacting_groups(turnover, molecules.is_classed)
        protons = np.bincount(molecules.roots, molecules.numbers)[leaders].astype(np.int64)
        weights = np.where(molecules.is_classed[leaders], _CLASS_WEIGHT, 1.0)
        charges, moments = self._means.take(leaders, axis=1)
        self.wholes[leaders] = apportion(charges, moments, protons, held[leaders], weights, groups[leaders], totals)
        self._total = self.wholes[leaders].sum()
        self._time = view.moment.time
        self._is_classed = molecules.is_classed.copy()
        return leaders[self.wholes[leaders] != held[leaders]]

    def _reacting_groups(self, turnover: Turnover, is_classed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The group of each atom of the turnover, and the charge of every group.

        A class reacts in most frames, and must still be able to take a bystander's electron. So it counts as one.
        """
        atoms = turnover.atoms
        with_class = np.isin(turnover.groups, turnover.groups[self._is_classed[atoms] | is_classed[atoms]])
        groups = np.where(with_class, _BYSTANDERS, turnover.groups + 1)
        reactants = turnover.before == atoms
        totals = np.bincount(groups[reactants], self.wholes[atoms[reactants]])
        totals[_BYSTANDERS] += self._total - totals.sum()
        return groups, totals

    def _read(self, index: int, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The molecules' Mulliken charges, the sizes of their moments, and what `_means` averages."""
        size = len(roots)
        charges, magmoms = (self._reader.frame_part(index, name) for name in ("charges", "magmoms"))
        mulliken = np.bincount(roots, charges, size)
        moments = np.full(size, math.nan) if magmoms is None else np.abs(np.bincount(roots, magmoms, size))
        if self._is_metal.any():
            charges = ionic_charges(charges, self._is_metal, *self._reader.frame_part(index, "bonds"))
        ionic = np.bincount(roots, np.where(np.abs(charges) < _LARGEST_CHARGE, charges, 0), size)
        return mulliken, moments, np.array([ionic, np.where(np.isfinite(moments), moments, 0)])
