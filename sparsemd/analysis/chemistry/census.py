"""What a run has held and what has reacted in it, counted frame by frame. Species are their places in a catalogue."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimates import Estimate
from ..sampling import freedoms
from ..source import Source
from .catalogue import Catalogue
from .charges import Charges
from .following import View
from .molecules import Equation, Molecules, Turnover, equations_by_group
from .rates import Exposure, rate_constant

MOST_REACTIONS = 20_000  # kinds, and likewise paths
_SUMS = 6


@dataclass
class Events:
    """Of one reaction in one direction."""

    first_time: float = math.inf  # ps
    count: int = 0
    timed: int = 0  # those in the span from which the rates are taken


@dataclass(frozen=True)
class Reaction:
    """In the direction in which it was first seen. An exchange, whose sides are the same, has no other."""

    equation: Equation
    first_time: float
    forward: int
    backward: int

    @property
    def net(self) -> int:
        return 0 if self.equation[0] == self.equation[1] else self.forward - self.backward


@dataclass
class Census:
    """Of one run, or the sum of several."""

    catalogue: Catalogue
    first: Counter[int] = field(default_factory=Counter)  # molecules of each species in the first frame,
    last: Counter[int] = field(default_factory=Counter)  # in the last,
    most: Counter[int] = field(default_factory=Counter)  # and at most; in a sum, in any one run
    first_seen: dict[int, float] = field(default_factory=dict)  # ps
    frozen: Counter[int] = field(default_factory=Counter)  # those of `first` whose atoms are all fixed
    # By species, sums over all molecules in all frames: of 1, Mulliken's charge and its square, the size of the moment,
    # and the whole charge and its square
    sums: np.ndarray = field(default_factory=lambda: np.zeros((_SUMS, 0)))
    events: dict[Equation, Events] = field(default_factory=dict)
    unlisted: int = 0  # events of the kinds that came too late
    paths: Counter[tuple[int, int]] = field(default_factory=Counter)  # how often one's atoms went into the other
    exposure: Exposure = field(default_factory=Exposure)

    def add_sums(self, sums: np.ndarray) -> None:
        if (missing := sums.shape[1] - self.sums.shape[1]) > 0:
            self.sums = np.pad(self.sums, ((0, 0), (0, missing)))
        self.sums[:, : sums.shape[1]] += sums

    def main_species(self) -> list[int]:
        """The most abundant over the run first."""
        return sorted(self.first_seen, key=lambda place: -self.sums[0, place])

    def reactions(self) -> list[Reaction]:
        """In the order in which they were first seen."""
        found: dict[Equation, Reaction] = {}
        for (left, right), seen in sorted(self.events.items(), key=lambda entry: entry[1].first_time):
            if (right, left) not in found:
                backward = 0 if left == right else self.events.get((right, left), Events()).count
                found[left, right] = Reaction((left, right), seen.first_time, seen.count, backward)
        return list(found.values())

    def rate(self, equation: Equation) -> Estimate:
        events = self.events.get(equation, Events()).timed
        return rate_constant(events, self.exposure.of(equation[0])) if events else Estimate()


def pooled(parts: Sequence[Census]) -> Census:
    """Of runs that share a catalogue."""
    whole = Census(parts[0].catalogue)
    for part in parts:
        whole.first += part.first
        whole.frozen += part.frozen
        whole.last += part.last
        whole.most |= part.most
        whole.paths += part.paths
        whole.unlisted += part.unlisted
        whole.add_sums(part.sums)
        whole.exposure.include(part.exposure)
        for place, time in part.first_seen.items():
            whole.first_seen[place] = min(time, whole.first_seen.get(place, time))
        for equation, seen in part.events.items():
            old = whole.events.get(equation, Events())
            earliest = min(old.first_time, seen.first_time)
            whole.events[equation] = Events(earliest, old.count + seen.count, old.timed + seen.timed)
    return whole


class Labels:
    """The species of each molecule, at its root, as the views go by."""

    def __init__(self, reader: Source, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.charges = Charges(reader)
        self.places = np.zeros(len(reader.numbers), np.int64)
        self.leaders = np.empty(0, np.int64)  # the roots

    def update(self, view: View) -> bool:
        """Whether anything is new."""
        if view.turnover is not None or not len(self.leaders):
            self.leaders = view.molecules.leaders()
        roots = self.charges.update(view, self.leaders)
        self.places[roots] = self._catalogue.identify(view.molecules, roots, self.charges.wholes[roots])
        return bool(len(roots))


class Counting:
    """Fills a census from successive views. The rates are taken between the times `timed`, in fs.

    A reaction is a change of bonds. An electron that passes on its own changes the counts of species, but is none.
    """

    def __init__(self, reader: Source, catalogue: Catalogue, timed: tuple[float, float]) -> None:
        self._census = Census(catalogue)
        self._labels = Labels(reader, catalogue)
        self._timed = timed
        self._moves = freedoms(reader) > 0
        self.counts = self._frozen = self._most = np.zeros(0, np.int64)  # by species
        self._time = -math.inf

    def add(self, view: View) -> None:
        _, time, volume = view.moment
        timed = self._timed[0] <= self._time and time <= self._timed[1]
        before = self.counts, self._frozen
        old = None if view.turnover is None else self._labels.places[view.turnover.before]
        if self._labels.update(view):
            self._count(view.molecules, time / 1e3)
        if view.turnover is not None and old is not None:
            self._note(view.turnover, view.molecules, old, time / 1e3, timed)
            self._trace(view.turnover, view.molecules, old)
        if timed:  # an event lies anywhere between its two frames
            for counts, frozen in (before, (self.counts, self._frozen)):
                self._census.exposure.add(counts, frozen, (time - self._time) / 2, volume)
        self._time = time
        charges, leaders = self._labels.charges, self._labels.leaders
        mulliken, wholes = charges.mulliken[leaders], charges.wholes[leaders]
        if np.isfinite(mulliken).all():
            summed = mulliken, mulliken**2, charges.moments[leaders], wholes, wholes**2
            sums = [np.bincount(self._kinds, values, len(self.counts)) for values in summed]
            self._census.add_sums(np.array([self.counts, *sums]))

    def finish(self) -> Census:
        census = self._census
        census.last, census.most = _counter(self.counts), _counter(self._most)
        census.add_sums(np.zeros((_SUMS, len(self.counts))))
        census.exposure.settle()
        return census

    def _count(self, molecules: Molecules, time: float) -> None:
        census, leaders = self._census, self._labels.leaders
        self._kinds = self._labels.places[leaders]
        self.counts = np.bincount(self._kinds, minlength=len(census.catalogue))
        is_frozen = np.bincount(molecules.roots, self._moves)[leaders] == 0
        self._frozen = np.bincount(self._kinds[is_frozen], minlength=len(self.counts))
        most = np.concatenate([self._most, np.zeros(len(self.counts) - len(self._most), np.int64)])
        census.first_seen |= dict.fromkeys(np.flatnonzero((self.counts > 0) & (most == 0)).tolist(), time)
        self._most = np.maximum(most, self.counts)
        if not census.first:
            census.first, census.frozen = _counter(self.counts), _counter(self._frozen)

    def _note(self, turnover: Turnover, molecules: Molecules, old: np.ndarray, time: float, timed: bool) -> None:
        census, atoms = self._census, turnover.atoms
        after = molecules.roots[atoms], self._labels.places[atoms]
        equations = equations_by_group(atoms, turnover.groups, (turnover.before, old), after)
        for (left, right), count in Counter(equations[group] for group in turnover.equations).items():
            if (left, right) in census.events or (right, left) in census.events or len(census.events) < MOST_REACTIONS:
                seen = census.events.setdefault((left, right), Events(time))
                seen.count, seen.timed = seen.count + count, seen.timed + count * timed
            else:
                census.unlisted += count

    def _trace(self, turnover: Turnover, molecules: Molecules, old: np.ndarray) -> None:
        """Follow the heavy atoms, and hydrogens only from or into molecules that have none."""
        size, paths = len(molecules.roots), self._census.paths
        before, after = turnover.before, molecules.roots[turnover.atoms]
        heavy, new = molecules.numbers[turnover.atoms] > 1, self._labels.places[after]
        traced = heavy | ~(np.isin(before, before[heavy]) & np.isin(after, after[heavy]))
        traced = np.flatnonzero(traced & (old != new))
        once = traced[np.unique(before[traced] * size + after[traced], return_index=True)[1]]
        for path in zip(old[once].tolist(), new[once].tolist(), strict=True):
            if path in paths or path[::-1] in paths or len(paths) < MOST_REACTIONS:
                paths[path] += 1


def _counter(counts: np.ndarray) -> Counter[int]:
    return Counter({place: int(counts[place]) for place in np.flatnonzero(counts).tolist()})
