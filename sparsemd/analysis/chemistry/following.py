"""One pass over a run's frames, which follows its molecules by several criteria at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..source import Source
from .bonds import Bonds, Changes, Contacts, Criteria
from .lifetime import Concerted, Lasting, Moment
from .molecules import Geometry, Molecules, Turnover


class View(NamedTuple):
    """A frame as one of the criteria sees it. `molecules` changes with the next view of those criteria."""

    criteria: Criteria
    moment: Moment
    molecules: Molecules
    turnover: Turnover | None  # None if no bond has changed
    ahead: int  # the last frame within the lifetime, until which the products of the turnover last


def _geometry(reader: Source, index: int) -> Geometry:
    return lambda: (reader.frame_part(index, "positions"), reader.frame_part(index, "cell"))


class _Follower:
    """It lags up to two lifetimes behind the frames that it is given."""

    def __init__(self, reader: Source, criteria: Criteria, molecules: Molecules) -> None:
        self._reader, self._criteria, self._molecules = reader, criteria, molecules
        self._lasting = Lasting(criteria.lifetime, len(reader.numbers))
        self._concerted = Concerted(criteria.lifetime, len(reader.numbers))

    def add(self, moment: Moment, changes: Changes) -> Iterator[View]:
        yield from self._pass_on(self._lasting.release(moment.time))
        self._lasting.add(moment, changes)

    def finish(self, end: float) -> Iterator[View]:
        yield from self._pass_on(self._lasting.release(end))
        yield from self._pass_on(self._lasting.rest())
        yield from self._views(math.inf)

    def _pass_on(self, frames: Iterator[tuple[Moment, Changes]]) -> Iterator[View]:
        for moment, changes in frames:
            yield from self._views(moment.time)
            self._concerted.add(moment, changes)

    def _views(self, now: float) -> Iterator[View]:
        molecules = self._molecules
        for moment, rows in self._concerted.release(now, molecules.units):
            turnover = molecules.change(rows, _geometry(self._reader, moment.index)) if len(rows) else None
            yield View(self._criteria, moment, molecules, turnover, self._concerted.newest)


def follow(reader: Source, frames: Sequence[int], criteria: Sequence[Criteria]) -> Iterator[View]:
    """Each of the `frames`, in their order, once for each of the `criteria`. A state lasts until the next frame."""
    bonds: dict[tuple[float, float], Bonds] = {}
    followers: dict[Criteria, _Follower] = {}
    times = (0.0, 0.0)
    for index in frames:
        part = functools.partial(reader.frame_part, index)
        positions, cell, (pairs, orders) = part("positions"), part("cell"), part("bonds")
        moment = Moment(index, reader.frame_time(index), math.nan if cell is None else abs(np.linalg.det(cell)))
        contacts = Contacts(reader.numbers, np.nan_to_num(positions), cell, pairs, np.nan_to_num(orders))
        changes = {levels: own.update(contacts) for levels, own in bonds.items() if np.isfinite(positions).all()}
        for one in criteria:
            levels = one.form, one.dissolve
            if one not in followers:
                first = bonds.setdefault(levels, Bonds(contacts, *levels)).pairs()
                followers[one] = _Follower(reader, one, Molecules(reader.numbers, first, _geometry(reader, index)))
            yield from followers[one].add(moment, changes.get(levels, {}))
        times = (times[1], moment.time)
    for follower in followers.values():
        yield from follower.finish(2 * times[1] - times[0])
