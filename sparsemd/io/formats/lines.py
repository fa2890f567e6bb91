"""What the readers share: lines that know their place in the file, and their conversion to numbers and elements."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ...text import to_number

_ISOTOPES = {"D": 2.01410178, "T": 3.01604928}  # of hydrogen, amu


class FormatError(ValueError):
    """A mistake in a file, at a line (from 1) if one can be named. The caller adds the file's name."""

    def __init__(self, line: int | None, message: str) -> None:
        super().__init__(message)
        self.line = line


class Line(NamedTuple):
    number: int
    words: list[str]

    def values(self, start: int, count: int) -> np.ndarray:
        """`count` numbers, from the word `start` on."""
        return table([self], start, count)[0]

    def integer(self, index: int) -> int:
        return int(integers([self], index)[0])


def split_lines(lines: Sequence[str], first: int = 1, comment: str = "") -> list[Line]:
    """The lines that hold words before any `comment` character. `lines[0]` is line `first` of the file."""
    if comment:
        lines = [re.split(f"[{comment}]", line)[0] if any(map(line.__contains__, comment)) else line for line in lines]
    return [Line(number, words) for number, words in enumerate(map(str.split, lines), first) if words]


def has_numbers(line: Line, start: int, count: int) -> bool:
    return sum(to_number(word) is not None for word in line.words[start : start + count]) == count


def table(lines: Sequence[Line], start: int, count: int) -> np.ndarray:
    """(lines, count) finite numbers, from the word `start` on."""
    try:
        values = np.array([word for line in lines for word in line.words[start : start + count]], float)
        if np.isfinite(values).all():
            return values.reshape(len(lines), count)
    except ValueError:
        pass
    return np.array([_careful_row(line, start, count) for line in lines])


def _careful_row(line: Line, start: int, count: int) -> list[float]:
    if len(line.words) < start + count:
        raise FormatError(
            line.number,
            f"Expected at least {start + count} values, separated by spaces, but found "
            f"`{' '.join(line.words)[:80]}`. Complete or remove the line.",
        )
    row = []
    for word in line.words[start : start + count]:
        value = to_number(word)
        if value is None:
            cure = "Use a decimal point, and spaces between values." if "," in word else "Correct it."
            raise FormatError(line.number, f"Expected a number, but found `{word[:40]}`. {cure}")
        if not math.isfinite(value):
            raise FormatError(line.number, f"The value `{word[:40]}` is NaN or infinite. Replace it with a number.")
        row.append(value)
    return row


def integers(lines: Sequence[Line], index: int) -> np.ndarray:
    """(lines,) whole numbers, from the word `index`."""
    values = table(lines, index, 1)[:, 0]
    for bad in np.flatnonzero((values != np.round(values)) | (np.abs(values) > 2**53))[:1]:
        raise FormatError(
            lines[bad].number, f"Expected an integer, but found `{lines[bad].words[index][:40]}`. Correct it."
        )
    return values.astype(np.int64)


def flags(lines: Sequence[Line], start: int, count: int) -> np.ndarray:
    """(lines, count) truth values, written as T, true, .TRUE., 1 and so on."""
    meanings = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
    rows = [[meanings.get(word.lower().strip(".")) for word in line.words[start : start + count]] for line in lines]
    for line, row in zip(lines, rows, strict=True):
        if len(row) < count or None in row:
            raise FormatError(line.number, f"Expected {count} of T or F in `{' '.join(line.words)[:80]}`. Correct it.")
    return np.array(rows, bool).reshape(len(lines), count)


def element(label: str) -> int | None:
    """The atomic number that a label means: a symbol in any case, with a suffix as in O1 or Fe_pv, or the number."""
    if digits := re.fullmatch(r"(\d{1,3})(\.0*)?", label):
        return int(digits[1]) if 0 < int(digits[1]) < len(chemical_symbols) else None
    symbol = re.split(r"[\d_/+:-]", label)[0].capitalize()
    return 1 if symbol in _ISOTOPES else atomic_numbers.get(symbol) or None


def make_atoms(labels: Sequence[str], places: Sequence[int | None], positions: np.ndarray) -> Atoms:
    """Atoms without a cell. Label i stands on the line `places[i]`."""
    numbers = {label: element(label) for label in dict.fromkeys(labels)}
    for label, number in numbers.items():
        if number is None:
            raise FormatError(
                places[labels.index(label)], f"`{label[:40]}` is no element. Use a chemical symbol or an atomic number."
            )
    atoms = Atoms(numbers=np.array([numbers[label] for label in labels], int), positions=positions)
    heavy = {label: _ISOTOPES.get(label[0].upper()) for label, number in numbers.items() if number == 1}
    if any(heavy.values()):
        atoms.set_masses([heavy.get(label) for label in labels])
    return atoms


def check_count(line: int, stated: int, found: int) -> None:
    if stated != found:
        raise FormatError(
            line,
            f"The atom count {stated} is too {'high' if stated > found else 'low'}: the file lists {found} atoms. "
            + ("Correct the count, or restore the missing lines." if stated > found else "Correct the count."),
        )


def set_cell(atoms: Atoms, cell: np.ndarray, fractional: bool = False) -> None:
    """Make `atoms` periodic. Their positions may so far be `fractional`."""
    atoms.cell, atoms.pbc = cell, True
    if fractional:
        atoms.positions = atoms.positions @ cell


def cell_from_parameters(values: Sequence[float] | np.ndarray, line: int | None = None) -> np.ndarray:
    """The cell with three lengths and three angles (degrees): a along x, and b in the xy plane."""
    lengths, angles = np.array(values[:3], float), np.array(values[3:], float)
    alpha, beta, gamma = np.where(angles == 90, 0, np.cos(np.radians(angles)))
    squared_volume = 1 - alpha**2 - beta**2 - gamma**2 + 2 * alpha * beta * gamma
    if not ((lengths > 0).all() and (angles > 0).all() and (angles < 180).all() and squared_volume > 1e-14):
        raise FormatError(
            line,
            f"The cell with the lengths and angles {' '.join(f'{value:g}' for value in values)} is flat or impossible. "
            "Give positive lengths in Å, and angles in degrees that enclose a volume.",
        )
    sine = math.sqrt(1 - gamma**2)
    directions = [[1, 0, 0], [gamma, sine, 0], [beta, (alpha - beta * gamma) / sine, math.sqrt(squared_volume) / sine]]
    return lengths[:, None] * np.array(directions)


def hold_still(atoms: Atoms, movable: np.ndarray, along_cell: bool) -> None:
    """Constrain what is not `movable`, (atoms, 1 or 3): along the cell vectors, or else along x, y and z."""
    if movable.all():
        return
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    partly = FixScaled if along_cell else FixCartesian
    constraints = []
    for fixed in np.unique(~movable, axis=0):
        chosen = np.flatnonzero((~movable == fixed).all(axis=1))
        if fixed.any():
            constraints.append(FixAtoms(chosen) if fixed.all() else partly(chosen, fixed))
    atoms.set_constraint(constraints)
