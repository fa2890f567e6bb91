"""What every parameter source delivers, in eV and Å, for the elements in use."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .tables import Radial

if TYPE_CHECKING:
    from .dispersion.forms import Form

SHELLS = "spd"
SMALLEST_HUBBARD = 1.0  # eV; a cloud of charge as soft as this already reaches 100 Å

# The two-centre integrals (shell on the first atom, shell on the second, |m|), in the order of the tables.
INTEGRALS = (
    *((0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1)),
    *((0, 2, 0), (2, 0, 0), (1, 2, 0), (1, 2, 1), (2, 1, 0), (2, 1, 1), (2, 2, 0), (2, 2, 1), (2, 2, 2)),
)


@dataclass(frozen=True)
class Element:
    """One element. The arrays have one entry for each of its shells: s, then p, then d."""

    symbol: str
    mass: float
    energies: np.ndarray
    occupations: np.ndarray  # of the neutral atom
    hubbard: np.ndarray
    reference_energy: float = 0.0  # subtracted from the total
    hubbard_derivative: float = 0.0
    spin_constants: np.ndarray | None = None  # (1, 1) for one moment per atom, or (shells, shells)

    @property
    def shells(self) -> int:
        return len(self.energies)


@dataclass(frozen=True)
class TwoCentreTable:
    """The integrals of an ordered pair of elements, on equal intervals from r = 0.

    The signs are those for the direction from the first atom to the second, so p–s is minus the other order's s–p.
    """

    spacing: float
    cutoff: float
    coefficients: np.ndarray  # (intervals, INTEGRALS, H or S, 8)


@dataclass(frozen=True)
class Hazard:
    """Distances, from `low` to `high`, at which the repulsion of two elements cannot be used."""

    kinds: tuple[int, int]  # ascending
    low: float
    high: float
    cause: str
    repair: str = ""  # how to get files without it


def _digest(values: Iterable[Any], start: str = "") -> str:
    digest = hashlib.sha256(start.encode())
    for value in values:
        digest.update((np.asarray(value, float) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def fingerprint_of(values: Iterable[Any]) -> str:
    """A short word that tells the numbers of a published file, however they are spelled."""
    return _digest(values)[:10]


@dataclass
class ParameterSet:
    """A model for some elements. Pairs are keyed by positions in `elements`."""

    elements: list[Element] = field(default_factory=list)
    two_centre: dict[tuple[int, int], TwoCentreTable] = field(default_factory=dict)
    repulsions: dict[tuple[int, int], Radial] = field(default_factory=dict)
    pair_values: list[np.ndarray] = field(default_factory=list)  # the numbers that those two were made from
    third_order: bool = False
    damping_exponent: float = 0.0
    shell_resolved: bool = False
    published_dispersion: dict[str, dict[str, Any]] = field(default_factory=dict)  # constants and source, by form
    dispersion: Form | None = None
    tables: dict[str, Any] = field(default_factory=dict)  # the settings that are tables, as resolved
    hazards: list[Hazard] = field(default_factory=list)
    no_forces: str = ""  # why it gives none, and the cure
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def resolved(self) -> dict[str, Any]:
        """The settings that the set decides where the user does not."""
        switches = ("third_order", "damping_exponent", "shell_resolved")
        return {name: getattr(self, name) for name in switches} | self.tables

    def checksum(self) -> str:
        """SHA-256 of the values in use, whatever file and spelling they came from."""
        values: list[Any] = [[self.third_order, self.damping_exponent, self.shell_resolved], *self.pair_values]
        for element in self.elements:
            values += [value for name, value in vars(element).items() if name != "symbol" and value is not None]
        if self.dispersion is not None:
            values += self.dispersion.values
        return _digest(values, " ".join(element.symbol for element in self.elements))
