"""Molecules and the reactions between them, from the Mayer bond orders of successive frames."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_ISOMER_ATOMS = 40  # larger molecules are told apart by formula alone
_ISOMER_ROUNDS = 5
_MOST_SPECIES = 5_000  # this and the next bound the memory that a sooty run can take
_MOST_REACTIONS = 20_000
OTHER = "other"


def _scramble(values: np.ndarray) -> np.ndarray:
    """A hash of 64-bit integers (the finaliser of SplitMix64, by Steele, Lea and Flood)."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _sums(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size, np.uint64)
    np.add.at(sums, index, values)
    return sums


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    ends = first.astype(np.int32), second.astype(np.int32)  # SciPy 1.11 takes no others here
    graph = coo_array((np.ones(len(first), bool), ends), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def fingerprints(numbers: np.ndarray, bonds: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """For each molecule, a number that depends on its elements and connectivity but not on the order of its atoms.

    Each atom starts with a hash of its element, and is hashed again with the sum of its neighbours' hashes
    (Weisfeiler-Lehman refinement). A molecule's fingerprint is the sum over its atoms.
    """
    sizes = np.bincount(molecules)
    first, second = bonds[sizes[molecules[bonds[:, 0]]] <= _ISOMER_ATOMS].T
    centres, neighbours = np.concatenate([first, second]), np.concatenate([second, first])
    colours = _scramble(numbers.astype(np.uint64))
    for _ in range(_ISOMER_ROUNDS):
        colours = _scramble(_scramble(colours) + _sums(centres, colours[neighbours], len(numbers)))
    return _sums(molecules, colours, len(sizes))


class Catalogue:
    """Names for species: the Hill formula, numbered from the second isomer on. Runs that are compared share one."""

    def __init__(self) -> None:
        self.bonds = {OTHER: f"whatever came after the first {_MOST_SPECIES:,} species"}  # by name: "3 C–H, C–N"
        self._names: dict[int, str] = {}
        self._isomers: Counter[str] = Counter()

    def identify(self, numbers: np.ndarray, bonds: np.ndarray, molecules: np.ndarray) -> np.ndarray:
        """The name of each molecule, given the molecule of each atom."""
        prints, examples, kinds = np.unique(
            fingerprints(numbers, bonds, molecules), return_index=True, return_inverse=True
        )
        for position in np.argsort(examples):
            if int(prints[position]) not in self._names and len(self._names) < _MOST_SPECIES:
                inside = molecules == examples[position]
                self._names[int(prints[position])] = self._add(numbers[inside], numbers[bonds[inside[bonds[:, 0]]]])
        return np.array([self._names.get(key, OTHER) for key in prints.tolist()], object)[kinds]

    def _add(self, numbers: np.ndarray, bonded_numbers: np.ndarray) -> str:
        elements = {chemical_symbols[number]: int(count) for number, count in enumerate(np.bincount(numbers)) if count}
        formula = Formula.from_dict(elements).format("hill")
        self._isomers[formula] += 1
        name = formula if self._isomers[formula] == 1 else f"{formula} ({self._isomers[formula]})"
        kinds, counts = np.unique(np.sort(bonded_numbers, axis=1), axis=0, return_counts=True)
        self.bonds[name] = ", ".join(
            _times(count, "–".join(chemical_symbols[number] for number in (pair[::-1] if pair[0] == 1 else pair)))
            for pair, count in zip(kinds.tolist(), counts.tolist(), strict=True)
        )
        return name


def _times(count: int, name: str) -> str:
    return name if count == 1 else f"{count} {name}"


@dataclass
class Reaction:
    """One kind of reaction, in the direction in which it was first seen."""

    first_time: float  # ps
    forward: int = 0
    backward: int = 0


class Chemistry:
    """Follows the molecules of one run, frame by frame.

    A bond forms when its order rises above `form`, and lasts until it falls below `dissolve`, so a vibration about
    either level changes nothing. In the first frame a bond is whatever lies above the mean of the two.
    """

    def __init__(self, numbers: np.ndarray, form: float, dissolve: float, catalogue: Catalogue) -> None:
        self.form, self.dissolve, self.catalogue = form, dissolve, catalogue
        self.first: Counter[str] = Counter()  # molecules of each species in the first frame,
        self.present: Counter[str] = Counter()  # in the latest,
        self.most: Counter[str] = Counter()  # and at most
        self.first_seen: dict[str, float] = {}  # ps
        self.reactions: dict[tuple[str, str], Reaction] = {}  # by reactants and products
        self.reaction_count = 0
        self._numbers = np.asarray(numbers, np.int64)
        self._keys = np.empty(0, np.int64)  # i·N + j of each bond, sorted
        self._molecules = self._names = np.empty(0, np.int64)

    def add(self, time: float, pairs: np.ndarray, orders: np.ndarray) -> None:
        """Take the next frame's pairs (i < j) and their bond orders. The work is O(N log N)."""
        size, started = len(self._numbers), bool(self.first)
        keys = np.asarray(pairs, np.int64).reshape(-1, 2) @ np.array([size, 1])
        if started:
            bonded = (orders > self.form) | ((orders >= self.dissolve) & np.isin(keys, self._keys))
        else:
            bonded = orders > (self.form + self.dissolve) / 2
        keys = np.unique(keys[bonded])
        if started and np.array_equal(keys, self._keys):
            return
        bonds = np.stack(np.divmod(keys, size), axis=1)
        molecules = _components(bonds[:, 0], bonds[:, 1], size)
        names = self.catalogue.identify(self._numbers, bonds, molecules)
        self.present = Counter(names.tolist())
        self.most |= self.present
        self.first_seen |= {name: time for name in self.present if name not in self.first_seen}
        if started:
            self._find_reactions(time, np.setxor1d(keys, self._keys, assume_unique=True) // size, molecules, names)
        else:
            self.first = self.present
        self._keys, self._molecules, self._names = keys, molecules, names

    def _find_reactions(self, time: float, touched: np.ndarray, molecules: np.ndarray, names: np.ndarray) -> None:
        """Old and new molecules that share atoms are one group. Each group with a `touched` atom is one reaction."""
        old = len(self._names)
        groups = _components(self._molecules, molecules + old, old + len(names))
        all_names = np.concatenate([self._names, names])
        sides: dict[int, tuple[Counter[str], Counter[str]]] = {}
        for member in np.flatnonzero(np.isin(groups, groups[self._molecules[touched]])).tolist():
            sides.setdefault(groups[member], (Counter(), Counter()))[member >= old][all_names[member]] += 1
        for before, after in sides.values():
            if before == after and before.total() == 1:  # a bond moved within a molecule that keeps its name
                continue
            self.reaction_count += 1
            left, right = (" + ".join(_times(side[name], name) for name in sorted(side)) for side in (before, after))
            if left != right and (right, left) in self.reactions:
                self.reactions[right, left].backward += 1
            else:
                known = (left, right) in self.reactions or len(self.reactions) < _MOST_REACTIONS
                self.reactions.setdefault((left, right) if known else (OTHER, OTHER), Reaction(time)).forward += 1
