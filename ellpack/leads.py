"""Which of two ranks forms the tiles that they share in a symmetric product.

If each forms half of them, both need all of the other's rows near their border. If one forms all, it `leads`, and the
other needs far fewer. Leads are given out so that every rank keeps about the work that it would have had without.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .comm import Communicator
from .jit import compiled
from .window import Window
from .wire import Partners

NONE, HALF, ALL = 0b00, 0b10, 0b11  # one bit for each colour of a chequerboard: the tiles that a rank forms
_LISTED = 24  # contacts of a rank
_SWEEPS = 8


@compiled
def _directions(pairs: np.ndarray, weights: np.ndarray, ranks: int) -> np.ndarray:
    """For each pair, largest first, 1 if its first rank leads, −1 if its second does, and else 0.

    They make the sum of the squares least, of the ranks' excess work and of the contacts without a lead.
    """
    excess, directions = np.zeros(ranks), np.zeros(len(pairs), np.int64)
    for sweep in range(_SWEEPS):
        for pair in range(len(pairs)):
            first, second, weight = pairs[pair, 0], pairs[pair, 1], weights[pair]
            difference = excess[first] - excess[second] - 2 * weight * directions[pair]
            undecided = sweep > 1 and 2 * abs(difference) < weight
            new = 0 if undecided else -1 if difference > 0 else 1
            excess[first] += weight * (new - directions[pair])
            excess[second] -= weight * (new - directions[pair])
            directions[pair] = new
    return directions


class Leads:
    """From each rank's `contacts`: any measure of how much it shares with others. Collective, unless they are None."""

    def __init__(self, comm: Communicator, contacts: Mapping[int, float] | None = None) -> None:
        self._comm, self._tables = comm, dict[Partners, np.ndarray]()
        self._shares = np.empty(0, np.uint8)
        self._keys, self._directions = np.array([comm.size**2]), np.zeros(1, np.int64)  # no search passes this key
        if contacts is not None and comm.size > 1:
            own = np.zeros((_LISTED, 2), np.float32)
            largest = sorted(contacts.items(), key=lambda contact: -contact[1])[:_LISTED]
            own[: len(largest)] = np.reshape(largest, (-1, 2))
            others, weights = comm.table(own).reshape(-1, 2).T
            keys = self._key(np.arange(len(others)) // _LISTED, others.astype(np.int64))
            keys, pair = np.unique(keys[weights > 0], return_inverse=True)
            weights = np.bincount(pair, weights[weights > 0], len(keys)).astype(float)
            order, directions = np.argsort(-weights, kind="stable"), np.empty(len(keys), np.int64)
            directions[order] = _directions(
                np.column_stack(np.divmod(keys[order], comm.size)), weights[order], comm.size
            )
            self._keys, self._directions = np.append(keys, self._keys), np.append(directions, 0)

    def _key(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.minimum(one, other) * self._comm.size + np.maximum(one, other)

    def _share(self, ranks: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """What these ranks form of the tiles in the columns of those."""
        keys = self._key(ranks, owners)
        places = np.searchsorted(self._keys, keys)
        directions = self._directions[places] * (self._keys[places] == keys) * np.sign(owners - ranks)
        return np.array([NONE, HALF, ALL], np.uint8)[directions + 1]

    def shares(self, window: Window) -> np.ndarray:
        """This rank's share of each column in the window of its partition."""
        if len(self._shares) != len(window.tiles):
            self._shares = self._share(np.array(self._comm.rank), window.owners)
        return self._shares

    def among(self, partners: Partners) -> np.ndarray:
        """Each partner's share in the columns of each, and last in those of this rank."""
        if partners not in self._tables:
            ranks = np.array([*partners, self._comm.rank])
            self._tables[partners] = self._share(ranks[:-1, None], ranks)
        return self._tables[partners]
