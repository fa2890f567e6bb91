"""The whole charge of each molecule, as a chemist would write it. Those of a frame add up to the box's."""

from __future__ import annotations

import heapq
import math

import numpy as np
from ase.symbols import symbols2numbers

from ...machine import compiled, inlined
from ..source import Source
from .following import View
from .molecules import Molecules

_NONMETALS = symbols2numbers("HHeBCNOFNeSiPSClArGeAsSeBrKrSbTeIXeAtRn")
# The terms of `_misfit`, in e². It is convex in the whole charge as long as 2 _SPIN + _CHANGE is below 2.
_SPIN = 0.3  # for each unpaired electron that the moment does not show; so without spin, for an open shell
_CHANGE = 0.3  # for a change of the whole charge
_CLASS_WEIGHT = 0.01  # a network or a large cluster takes what the molecules leave
_LARGEST_CHARGE = 10.0  # of an atom; beyond it, a frame has blown up
_WHOLE = 0.2  # e by which the charges of a box may miss a whole number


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
    offers = [(price(one, wholes[one], steps[groups[one]]), one) for one in range(len(groups)) if steps[groups[one]]]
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

    The products of a reaction first share the charge of its reactants, by what they hold a lifetime later. Then an
    electron passes between any two molecules whose charges, averaged over a lifetime, clearly call for it.
    """

    def __init__(self, reader: Source) -> None:
        self._reader = reader
        self._is_metal = ~np.isin(reader.numbers, _NONMETALS)
        self._time = math.nan
        self._total = math.nan  # the box's charge, if it is whole
        self._means = np.zeros((2, len(reader.numbers)))  # of the ionic charge and of the size of the moment
        self._protons = np.zeros(len(reader.numbers), np.int64)
        self.wholes = np.full(len(reader.numbers), math.nan)
        self.mulliken = np.zeros(0)  # in the frame of the last view
        self.moments = np.zeros(0)  # their sizes there; NaN without spin

    def update(self, view: View, leaders: np.ndarray) -> np.ndarray:
        """Returns the roots of the molecules that are new or have another charge. `leaders` are all roots."""
        molecules, lifetime = view.molecules, view.criteria.lifetime
        self.mulliken, self.moments, seen = self._read(view.moment.index, molecules.roots)
        if math.isnan(self._time):
            self._means = seen
            total = seen[0].sum()
            self._total = round(total) if abs(total - round(total)) < _WHOLE else math.nan
        else:
            memory = math.exp((self._time - view.moment.time) / lifetime) if lifetime else 0.0
            self._means = seen + memory * (self._means - seen)
        if math.isnan(self._time) or view.turnover is not None:
            self._protons = np.bincount(molecules.roots, molecules.numbers).astype(np.int64)
        self._time = view.moment.time
        products = self._inherit(view)
        held = self.wholes[leaders]
        self._apportion(molecules, leaders, np.zeros_like(leaders), np.array([self._total], float))
        return np.union1d(products, leaders[self.wholes[leaders] != held])

    def _inherit(self, view: View) -> np.ndarray:
        """Share out the charge of each reaction's reactants. Returns the roots of the products."""
        if view.turnover is None:
            return np.empty(0, np.int64)
        atoms, before, groups, _ = view.turnover
        is_reactant, is_product = before == atoms, view.molecules.roots[atoms] == atoms
        totals = np.bincount(groups[is_reactant], self.wholes[atoms[is_reactant]])
        products = atoms[is_product]
        self._means[:, products] = self._read(view.ahead, view.molecules.roots)[2][:, products]
        self.wholes[products] = math.nan
        self._apportion(view.molecules, products, groups[is_product], totals)
        return products

    def _apportion(self, molecules: Molecules, roots: np.ndarray, groups: np.ndarray, totals: np.ndarray) -> None:
        charges, moments = self._means.take(roots, axis=1)
        weights = np.where(molecules.is_classed[roots], _CLASS_WEIGHT, 1.0)
        held = self.wholes[roots]
        self.wholes[roots] = apportion(charges, moments, self._protons[roots], held, weights, groups, totals)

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
