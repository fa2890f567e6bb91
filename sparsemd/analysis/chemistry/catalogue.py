"""The species that have been seen, each with a number and a label. Runs that are compared share them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula

from .graphs import LARGEST_MOLECULE
from .molecules import Class, Equation, Molecules

MOST_SPECIES = 5_000  # bounds the memory that a sooty run can take
_ALWAYS_KEPT = 8  # atoms: a product this small may matter however late it comes, and there are few of them
_SHAPES = ("cluster", "chain", "sheet", "network")


def hill(elements: Mapping[int, int]) -> str:
    return Formula.from_dict({chemical_symbols[z]: count for z, count in elements.items()}).format("hill")


def _times(count: int, name: str) -> str:
    return name if count == 1 else f"{count} {name}"


def superscript(charge: int) -> str:
    """Such as ²⁺; nothing for 0."""
    size = "".join("⁰¹²³⁴⁵⁶⁷⁸⁹"[int(digit)] for digit in str(abs(charge))) * (abs(charge) > 1)
    return size + "⁺" * (charge > 0) + "⁻" * (charge < 0)


@dataclass(eq=False)
class Species:
    """One graph with one charge; or a class of many, which has no atoms here, and may hold any charge."""

    graph_label: str  # the Hill formula, numbered from the second isomer on
    fingerprint: int
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    bonds: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    charge: int = 0
    shares_graph: bool = False  # with another species of the catalogue

    @property
    def label(self) -> str:
        """With the charge, if that is needed to tell it from others. So it is final only once all runs are read."""
        return self.marked(superscript(self.charge) * self.shares_graph)

    def marked(self, marks: str) -> str:
        """The graph's label with these after the formula."""
        formula, space, isomer = self.graph_label.partition(" ")
        return formula + marks + space + isomer

    def bonds_in_words(self) -> str:
        """Such as "3 C–H, C–N"."""
        kinds = Counter(map(tuple, np.sort(self.numbers[self.bonds], axis=1).tolist()))
        return ", ".join(
            _times(kinds[pair], "–".join(chemical_symbols[z] for z in (pair[::-1] if pair[0] == 1 else pair)))
            for pair in sorted(kinds)
        )


def _class_label(kind: Class) -> str:
    least = max(2**kind.doublings, 0 if kind.dimensions else LARGEST_MOLECULE + 1)
    shares = " ".join(f"{chemical_symbols[z]} {10 * n}%" for z, n in sorted(kind.tenths, key=lambda one: -one[1]))
    return f"{_SHAPES[kind.dimensions]} ({least}–{2 ** (kind.doublings + 1) - 1} atoms; {shares})"


class Catalogue(list[Species]):
    def __init__(self) -> None:
        super().__init__()
        self._places: dict[tuple[int, int], int] = {}  # by fingerprint and charge; (0, 0) is all that came too late
        self._graphs: dict[int, Species] = {}  # the first species of each fingerprint
        self._isomers: Counter[str] = Counter()

    def fingerprints(self, equation: Equation) -> Equation:
        """The same between fingerprints, not places."""
        left, right = (tuple(sorted(self[place].fingerprint for place in side)) for side in equation)
        return left, right

    def identify(self, molecules: Molecules, roots: np.ndarray, charges: np.ndarray) -> list[int]:
        """The places of the species of these molecules, which have these whole charges. New ones are added."""
        charges = np.where(molecules.is_classed[roots], 0, charges).astype(int)
        keys = zip(molecules.fingerprints[roots].tolist(), charges.tolist(), strict=True)
        return [
            self._places[key] if key in self._places else self._add(molecules, root, *key)
            for root, key in zip(roots.tolist(), keys, strict=True)
        ]

    def _add(self, molecules: Molecules, root: int, fingerprint: int, charge: int) -> int:
        if fingerprint in molecules.classes:
            species = Species(_class_label(molecules.classes[fingerprint]), fingerprint)
        elif len(self) >= MOST_SPECIES * (2 if molecules.sizes[root] <= _ALWAYS_KEPT else 1):
            species = Species("other", 0)
        elif fingerprint in self._graphs:
            self._graphs[fingerprint].shares_graph = True
            species = replace(self._graphs[fingerprint], charge=charge)
        else:
            numbers, bonds = molecules.graph_of(root)
            self._isomers[formula := hill(Counter(numbers.tolist()))] += 1
            label = formula if self._isomers[formula] == 1 else f"{formula} ({self._isomers[formula]})"
            species = self._graphs[fingerprint] = Species(label, fingerprint, numbers, bonds, charge)
        place = self._places.setdefault((species.fingerprint, species.charge), len(self))
        if place == len(self):
            self.append(species)
        return place

    def sides(
        self, equation: Equation, names: Mapping[int, str] | None = None, electrons: bool = True
    ) -> tuple[str, str]:
        """Reactants and products as text, with the `electrons` that they have had from other molecules or given them.

        A class has no formula, so the atoms that it gains or loses follow it after a dot. Nor has it a charge.
        """
        left, right = (Counter(z for place in side for z in self[place].numbers.tolist()) for side in equation)
        reactants = self._side(equation[0], right - left, names or {})
        products = self._side(equation[1], left - right, names or {})
        if electrons and all(len(self[place].numbers) for place in sum(equation, ())):
            before, after = (sum(self[place].charge for place in side) for side in equation)
            reactants += f" + {_times(before - after, 'e⁻')}" * (before > after)
            products += f" + {_times(after - before, 'e⁻')}" * (after > before)
        return reactants, products

    def _side(self, places: Iterable[int], held: Counter[int], names: Mapping[int, str]) -> str:
        ordered = sorted(places, key=lambda place: (not len(self[place].numbers), self[place].graph_label, place))
        counts = Counter(names.get(place) or self[place].label for place in ordered)
        text = " + ".join(_times(count, name) for name, count in counts.items())
        return f"{text}·{hill(held)}" if held else text
