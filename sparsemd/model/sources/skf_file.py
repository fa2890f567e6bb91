"""One Slater-Koster file (.skf), as numbers in its own atomic units."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from numpy.polynomial import polynomial

from ...errors import InputError
from ...units import BOHR
from ..parameters import fingerprint_of
from ..sets.catalogue import Pair
from ..tables import TERMS
from .fortran import Lines

# The integrals in a row, as (lower shell, higher shell, |m|). A file that starts with @ has f shells too.
_EXTENDED = [(low, high, m) for low in (3, 2, 1, 0) for high in range(3, low - 1, -1) for m in range(low + 1)]
COLUMNS = [integral for integral in _EXTENDED if integral[1] < 3]
_LONGEST = 200.0  # bohr
_MOST_POINTS, _MOST_PIECES = 20_000, 10_000
_LARGEST_INTEGRAL, _LARGEST_ON_SITE = 1e6, 1e3  # hartree
_NEAREST = 1.0  # bohr; no bond is shorter
_RADII = (0.35, 1.2)  # Å, the range of covalent radii: the metals of an oxide are not bonded
_CLOSEST = 0.7  # of a bond's length


def bond_length(pair: Pair) -> float:
    """Roughly, in Å."""
    return float(np.clip(covalent_radii[[atomic_numbers[symbol] for symbol in pair]], *_RADII).sum())


def closest_approach(pair: Pair) -> float:
    """In bohr. Below it a file may hold filler."""
    return _CLOSEST * bond_length(pair) / BOHR


@dataclass(frozen=True)
class Repulsion:
    """Polynomials in r − origin between `breaks`, with exp(−a1 r + a2) + a3 before the first and 0 after the last."""

    wall: np.ndarray  # a1, a2, a3
    breaks: np.ndarray
    origins: np.ndarray
    coefficients: np.ndarray  # (pieces, powers)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        piece = np.clip(np.searchsorted(self.breaks, r, side="right") - 1, 0, len(self.origins) - 1)
        with np.errstate(all="ignore"):
            wall = np.exp(self.wall[1] - self.wall[0] * r) + self.wall[2]
            inside = polynomial.polyval(r - self.origins[piece], np.moveaxis(self.coefficients[piece], -1, 0), False)
        return np.where(r < self.breaks[0], wall, np.where(r < self.breaks[-1], inside, 0.0))

    @property
    def is_absent(self) -> bool:
        """Whether it is a dummy: zero, or at an end before any bond begins."""
        return self.breaks[-1] <= _NEAREST or not self(np.linspace(_NEAREST, self.breaks[-1], 200)).any()


@dataclass(frozen=True)
class SkfFile:
    path: Path
    spacing: float
    integrals: np.ndarray  # (rows, COLUMNS, H or S); the first row is at r = spacing
    repulsion: Repulsion
    mass: float
    atom: np.ndarray  # energies, Hubbard values and occupations, by shell from s; empty unless the file is A-A
    documentation: str

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint_of([self.spacing, self.integrals, self.atom, *vars(self.repulsion).values()])

    def rows_beyond(self, r: float) -> slice:
        return slice(int(r / self.spacing), None)

    def tag(self, name: str) -> str:
        """The text of the first such element in the documentation, or nothing."""
        found = re.search(rf"<{name}>([^<]*)<", self.documentation, re.IGNORECASE)
        return found[1].strip() if found else ""


def read_skf(path: Path, homonuclear: bool) -> SkfFile:
    """The file at `path`. Its spline is used if it has one, and else its polynomial."""
    lines = Lines(path)
    if re.search(r"^[ \t]*RangeSep\b", lines.text, re.IGNORECASE | re.MULTILINE):
        raise InputError(
            f"{path} belongs to a range-separated set (it has a RangeSep section), which needs exact exchange and "
            "is not supported. Use a set such as mio-1-1 or 3ob-3-1."
        )
    extended = lines.peek().startswith("@")
    if extended:
        lines.words("its header")
    shells, columns = (4, _EXTENDED) if extended else (3, COLUMNS)
    spacing, points = lines.numbers(2, "the grid step and point count")
    if not (1e-4 <= spacing <= 1 and TERMS < points == int(points) <= _MOST_POINTS and spacing * points <= _LONGEST):
        raise lines.error(
            f"expected a grid step of 0.0001 to 1 bohr and {TERMS + 1} to {_MOST_POINTS:,} points that end within "
            f"{_LONGEST:g} bohr, but found {spacing:g} and {points:g}"
        )
    atom = np.empty((3, 0))
    if homonuclear:
        atom = np.delete(lines.numbers(3 * shells + 1, "the line of on-site values"), shells).reshape(3, -1)[:, ::-1]
        if np.abs(atom).max() > _LARGEST_ON_SITE:
            raise lines.error(f"an on-site value is beyond {_LARGEST_ON_SITE:g}, in atomic units")
    mass, *powers, cutoff = lines.numbers(10, "the line of mass and polynomial")
    what = f"the table of {points:g} points"
    rows = np.array([lines.numbers(2 * len(columns), what) for _ in range(int(points) - 1)])
    integrals = rows.reshape(len(rows), 2, -1).swapaxes(1, 2)[:, [columns.index(integral) for integral in COLUMNS]]
    if np.abs(integrals).max() > _LARGEST_INTEGRAL:
        raise InputError(f"{path} has an integral beyond {_LARGEST_INTEGRAL:g}. Fetch a fresh copy of the set.")
    documentation = "".join(lines.text.partition("<Documentation")[1:])
    if lines.skip_to("spline"):
        repulsion = _read_spline(lines)
    else:
        repulsion = _polynomial(path, np.array(powers), cutoff, complete=bool(documentation))
    r = np.concatenate([np.linspace(0, repulsion.breaks[-1], 50), repulsion.breaks, repulsion.breaks - 1e-9])
    if not (np.abs(repulsion(r)) < 1e200).all():
        raise InputError(f"The repulsion in {path} overflows. Correct the file, or fetch a fresh copy of the set.")
    return SkfFile(path, spacing, integrals, repulsion, mass, atom, documentation)


def _read_spline(lines: Lines) -> Repulsion:
    pieces, cutoff = lines.numbers(2, "the spline's size and cutoff")
    if not 1 <= pieces == int(pieces) <= _MOST_PIECES:
        raise lines.error(
            f"expected the number of the spline's intervals, at most {_MOST_PIECES:,}, but found {pieces:g}"
        )
    wall = np.array(lines.numbers(3, "the spline's exponential"))
    rows: list[list[float]] = []
    for piece in range(1, int(pieces) + 1):
        row = lines.numbers(8 if piece == pieces else 6, f"the spline of {pieces:g} intervals")
        if rows and piece == pieces and rows[0][0] < row[1] == cutoff <= row[0]:  # as in miomod-hh; the cutoff holds
            rows = [earlier for earlier in rows if earlier[0] < cutoff]
            rows[-1][1] = cutoff
            break
        if not 0 <= row[0] < row[1] <= _LONGEST or (rows and not rows[-1][0] < row[0] < rows[-1][1] + 1e-3):
            raise lines.error(f"the spline's interval from {row[0]:g} to {row[1]:g} is empty or out of sequence")
        rows.append([*row, 0.0, 0.0][:8])
    table = np.array(rows)
    return Repulsion(wall, np.append(table[:, 0], table[-1, 1]), table[:, 0], table[:, 2:])


def _polynomial(path: Path, powers: np.ndarray, cutoff: float, complete: bool) -> Repulsion:
    """Σ c_k (cutoff − r)^k. Sets with splines fill that line with zeros or ones, which gives a cut-off file away."""
    filler = (powers == 1).all() and cutoff == 1
    if not filler and powers.any() and 0 < cutoff <= _LONGEST:
        coefficients = np.append([0.0, 0.0], powers * (-1) ** np.arange(len(powers)))
        return Repulsion(np.zeros(3), np.array([0.0, cutoff]), np.array([cutoff]), coefficients[None])
    if complete and not powers.any():
        return Repulsion(np.zeros(3), np.array([0.0, 1.0]), np.zeros(1), np.zeros((1, 1)))
    raise InputError(
        f"{path} has neither a Spline section nor a polynomial repulsion, so it is cut off or meant only for band "
        "structures. Fetch a fresh copy of the set."
    )
