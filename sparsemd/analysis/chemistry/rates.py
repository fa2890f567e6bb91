"""Rate constants: the events of a reaction, over the time that its reactants have had for it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.special import gammaincinv

from ..estimates import Estimate

FEWEST_EVENTS = 3
UNITS = {1: "1/s", 2: "cm³/(mol s)"}  # by the number of reactants
_FACTORS = {1: 1e15, 2: 1e15 * 0.602214076}  # from 1/fs and Å³/fs
_BATCH = 128
_WIDTH = 1 << 16  # species


def sparse_rows(rows: Sequence[np.ndarray], width: int = _WIDTH) -> csr_array:
    """Rows of counts by species, which may be of any length up to `width`."""
    places = [np.flatnonzero(row[:width]) for row in rows]
    values = np.concatenate([[], *(row[own] for row, own in zip(rows, places, strict=True))])
    starts = np.cumsum([0, *map(len, places)], dtype=np.int32)
    return csr_array((values, np.concatenate([[], *places]).astype(np.int32), starts), (len(rows), width))


class Exposure:
    """∫ n_A dt for every species, and ∫ n_A n_B / V dt for every pair that has been there at one time.

    A reaction needs these from before its first event, so they are kept for all. A pair of one species has n (n − 1).
    A molecule whose atoms are all fixed cannot react on its own, so it counts only in the pairs.
    """

    def __init__(self) -> None:
        self._singles, self._pairs = csr_array((2, _WIDTH)), csr_array((_WIDTH, _WIDTH))
        self._counts: list[np.ndarray] = []
        self._frozen: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []

    def add(self, counts: np.ndarray, frozen: np.ndarray, span: float, volume: float) -> None:
        """The `counts` by species, some `frozen`, have held for `span` fs. The same array again costs nothing."""
        if not self._counts or counts is not self._counts[-1]:
            if len(self._counts) >= _BATCH:
                self.settle()
            self._counts.append(counts)
            self._frozen.append(frozen)
            self._weights.append(np.zeros(2))
        self._weights[-1] += span, 0 if math.isnan(volume) else span / volume

    def settle(self) -> None:
        if self._counts:
            counts, weights = sparse_rows(self._counts), np.transpose(self._weights)
            self._singles += csr_array(weights) @ counts - csr_array(weights * [[1], [0]]) @ sparse_rows(self._frozen)
            self._pairs += triu(counts.T @ (csr_array(np.diag(weights[1])) @ counts), format="csr")
            self._counts, self._frozen, self._weights = [], [], []

    def include(self, other: Exposure) -> None:
        self._singles, self._pairs = self._singles + other._singles, self._pairs + other._pairs

    def of(self, reactants: tuple[int, ...]) -> float:
        """In the inverse of the rate constant's unit; 0 for more than two reactants, or for two without a cell."""
        if len(reactants) > 2 or reactants[-1] >= _WIDTH:
            return 0.0
        first, second = reactants[0], reactants[-1]
        if len(reactants) == 1:
            return float(self._singles[0, first]) / _FACTORS[1]
        return float(self._pairs[first, second] - (first == second) * self._singles[1, first]) / _FACTORS[2]


def rate_constant(events: int, exposure: float) -> Estimate:
    """The most likely one for events that come independently, with Garwood's exact interval."""
    if events < FEWEST_EVENTS or exposure <= 0:
        return Estimate()
    return Estimate(
        *(count / exposure for count in (events, gammaincinv(events, 0.025), gammaincinv(events + 1, 0.975)))
    )
