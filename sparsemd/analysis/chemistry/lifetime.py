"""The least lifetime. Each filter holds back the changes of the last frames, and so needs no memory of older ones."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .bonds import NONE, Changes


class Moment(NamedTuple):
    index: int  # type: ignore[assignment]  # of the frame
    time: float  # fs
    volume: float  # Å³; NaN without a cell


class _Window:
    def __init__(self, lifetime: float, atoms: int) -> None:
        self._lifetime, self._atoms = lifetime * (1 - 1e-9), atoms
        self._frames: deque[tuple[Moment, Changes]] = deque()

    def _is_due(self, now: float) -> bool:
        return bool(self._frames) and now - self._frames[0][0].time >= self._lifetime


class Lasting(_Window):
    """Drops the changes that are undone within the lifetime. The others keep the time at which they began.

    One frame cannot show that a change has lasted. So it takes two, however far apart they are.
    """

    def __init__(self, lifetime: float, atoms: int) -> None:
        super().__init__(lifetime, atoms)
        self._waiting: dict[int, Changes] = {}  # by slot, the frame that holds its change

    def release(self, now: float) -> Iterator[tuple[Moment, Changes]]:
        while self._is_due(now) and (len(self._frames) > 1 or not self._lifetime):
            moment, changes = self._frames.popleft()
            for slot in changes:
                del self._waiting[slot]
            yield moment, changes

    def rest(self) -> Iterator[tuple[Moment, Changes]]:
        """The last frames of a run, without their changes: nobody knows whether those would have lasted."""
        return ((moment, {}) for moment, _ in self._frames)

    def add(self, moment: Moment, changes: Changes) -> None:
        """A hydrogen that hops on goes straight from its first partner to its last. To be free, it must stay so."""
        own: Changes = {}
        for slot, (before, after) in changes.items():
            home = self._waiting.pop(slot, own)
            before, _ = home.pop(slot, (before, after))
            if before != after:
                self._waiting[slot] = home = own if after == NONE else home
                home[slot] = (before, after)
        self._frames.append((moment, own))


class Concerted(_Window):
    """Joins to each change those that reach the same molecules within the lifetime: so no intermediate is shorter."""

    newest = 0  # the index of the last frame that was added

    def add(self, moment: Moment, changes: Changes) -> None:
        self._frames.append((moment, changes))
        self.newest = moment.index

    def release(self, now: float, units: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[Moment, np.ndarray]]:
        """Each frame with rows of atom, partner before and partner after. `units` names the molecules of atoms."""
        while self._is_due(now):
            moment, changes = self._frames.popleft()
            rows = self._rows(changes)
            if changes and (later := [(own, slot) for _, own in self._frames for slot in own]):
                others = np.vstack([self._rows(own) for _, own in self._frames if own])
                joined = self._reached(*(units(np.where(one == NONE, one[:, :1], one)) for one in (rows, others)))
                for place in np.flatnonzero(joined).tolist():
                    del later[place][0][later[place][1]]
                rows = np.vstack([rows, others[joined]])
            yield moment, rows

    def _rows(self, changes: Changes) -> np.ndarray:
        rows = [(slot // self._atoms, *partners) for slot, partners in changes.items()]
        return np.array(rows, np.int64).reshape(-1, 3)

    def _reached(self, start: np.ndarray, others: np.ndarray) -> np.ndarray:
        touched, joined = np.zeros(self._atoms, bool), np.zeros(len(others), bool)
        while len(start):
            touched[start] = True
            new = touched[others].any(axis=1) & ~joined
            start, joined = others[new], joined | new
        return joined
