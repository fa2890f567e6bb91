"""A species as a run has shown it: its charge and spin, and the name and the structure that go with those."""

from __future__ import annotations

import functools
import math
import re
import tomllib
from dataclasses import dataclass
from importlib import resources

import numpy as np
from ase.data import atomic_numbers

from .catalogue import MOST_SPECIES, Species, superscript
from .census import Census
from .graphs import Graph
from .lewis import Lewis, lewis, smiles, toolkit


def parse_skeleton(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The elements and the pairs (2, bonds) of a key of names.toml."""
    numbers: list[int] = []
    pairs, branches, rings, last = list[tuple[int, int]](), [], dict[str, int](), None
    for symbol, hydrogens, mark in re.findall(r"([A-Z][a-z]?)(H(?![a-z])\d?)?|([()]|%\d)", text):
        if symbol:
            pairs += [] if last is None else [(last, len(numbers))]
            last, count = len(numbers), int(hydrogens[1:] or bool(hydrogens))
            pairs += [(last, last + 1 + step) for step in range(count)]
            numbers += [atomic_numbers[symbol], *[1] * count]
        elif mark == "(":
            branches.append(last)
        elif mark == ")":
            last = branches.pop()
        elif last is not None and rings.setdefault(mark, last) != last:
            pairs.append((rings.pop(mark), last))
    return np.array(numbers), np.array(pairs, np.int64).reshape(-1, 2).T


@functools.cache
def common_names() -> dict[tuple[int, int], str]:
    """By fingerprint and charge."""
    names = {}
    for charge, table in tomllib.loads(resources.files(__package__).joinpath("names.toml").read_text("utf-8")).items():
        for skeleton, name in table.items():
            numbers, pairs = parse_skeleton(skeleton)
            names[int(Graph(len(numbers), pairs).fingerprints(numbers)[0]), int(charge)] = name
    return names


@functools.lru_cache(maxsize=2 * MOST_SPECIES)
def _structure(species: Species) -> Lewis:
    return lewis(species.numbers, species.bonds, species.charge)


@dataclass(frozen=True)
class Identity:
    species: Species
    charge: int | None  # the whole one; None for a class that has held several
    mean_charge: float  # Mulliken's, over all its molecules in all frames
    charge_spread: float  # the standard deviation
    moment: float  # the mean size, μB; NaN without spin

    @classmethod
    def of(cls, census: Census, place: int) -> Identity:
        means = census.sums[1:, place] / (census.sums[0, place] or math.nan)
        mulliken, square, moment, whole, whole_square = means.tolist()
        charge = round(whole) if whole_square == whole**2 else None
        return cls(census.catalogue[place], charge, mulliken, math.sqrt(max(square - mulliken**2, 0)), moment)

    @property
    def is_molecule(self) -> bool:
        return bool(len(self.species.numbers)) and self.charge is not None

    @property
    def unpaired(self) -> int | None:
        """The count nearest to the moment that the electrons allow; without spin, the least."""
        if not self.is_molecule:
            return None
        odd = int(self.species.numbers.sum() - self.species.charge) % 2
        return odd + (2 * round((self.moment - odd) / 2) if self.moment > odd else 0)

    @property
    def name(self) -> str:
        return common_names().get((self.species.fingerprint, self.species.charge), "")

    @property
    def structure(self) -> Lewis:
        return _structure(self.species)

    @property
    def smiles(self) -> str:
        return smiles(self.structure) if self.is_molecule and toolkit() else ""

    @property
    def marks(self) -> str:
        """The unpaired electrons and the charge, to follow the formula."""
        return "•" * min(self.unpaired or 0, 3) + superscript(self.species.charge)
