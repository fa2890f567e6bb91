"""VASP's POSCAR and CONTCAR."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from ...units import ASE_VELOCITY
from .lines import (
    FormatError,
    Line,
    check_count,
    element,
    flags,
    has_numbers,
    hold_still,
    make_atoms,
    set_cell,
    split_lines,
    table,
)


def read(text: str) -> Atoms:
    lines = split_lines(text.split("\n"), comment="#!")
    title = ""
    if lines and (lines[0].number == 1 or not has_numbers(lines[0], 0, 1)):  # or else the title is blank
        title, lines = " ".join(lines[0].words), lines[1:]
    if len(lines) < 7:
        raise FormatError(
            len(text.rstrip().split("\n")),
            "The file ends too early. A POSCAR holds a title, the scale, three cell vectors, the elements, their "
            "counts, Direct or Cartesian, and the positions.",
        )
    cell = table(lines[1:4], 0, 3)
    scale = _scale(lines[0], cell)
    named = not has_numbers(lines[4], 0, 1) or has_numbers(lines[5], 0, 1)
    labels = lines[4] if named else Line(lines[0].number - 1, title.split())
    counts_line, mode, *rest = lines[4 + named :]
    counts = [counts_line.integer(index) for index, word in enumerate(counts_line.words) if not word[0].isalpha()]
    if not named and not (len(labels.words) >= len(counts) and all(map(element, labels.words[: len(counts)]))):
        raise FormatError(
            counts_line.number, "The elements are not named. Add a line with their symbols above this one."
        )
    if (named and len(labels.words) != len(counts)) or min(counts, default=-1) < 0:
        raise FormatError(counts_line.number, f"Give one atom count for each element on line {labels.number}.")
    selective = mode.words[0][0] in "Ss"
    if selective and rest:
        mode, *rest = rest
    if mode.words[0][0] not in "DdFfCcKk":
        raise FormatError(mode.number, "Expected Direct or Cartesian before the positions. Add that line.")
    cartesian = mode.words[0][0] in "CcKk"

    rows = _block(rest, sum(counts))
    positions = table(rows, 0, 3)
    check_count(counts_line.number, sum(counts), len(rows))
    symbols = [label for label, count in zip(labels.words, counts, strict=False) for _ in range(count)]
    atoms = make_atoms(symbols, [labels.number] * len(rows), positions * scale if cartesian else positions)
    set_cell(atoms, cell * scale, not cartesian)
    _read_velocities(atoms, rest[len(rows) :], counts_line.number)
    if selective:
        hold_still(atoms, flags(rows, 3, 3), True)
    return atoms


def _scale(line: Line, cell: np.ndarray) -> np.ndarray:
    """The factors along x, y and z. One negative number is the cell's volume."""
    scale = line.values(0, 3 if has_numbers(line, 0, 3) else 1)
    if len(scale) == 1 and scale[0] < 0 and np.linalg.det(cell):
        return np.cbrt(-scale / abs(np.linalg.det(cell)))
    return scale


def _block(lines: list[Line], count: int) -> list[Line]:
    """The lines of numbers up to a heading or a blank line. Blank lines are passed over if that gives `count`."""
    blanks = []
    for index, line in enumerate(lines):
        if line.words[0][0].isalpha() and not has_numbers(line, 0, 1) and not has_numbers(line, 1, 2):
            lines = lines[:index]
            break
        if index and line.number > lines[index - 1].number + 1:
            blanks.append(index)
    ends = [*blanks, len(lines)]
    return lines[: count if count in ends else ends[0]]


def _read_velocities(atoms: Atoms, lines: list[Line], counts_line: int) -> None:
    """After a blank line or Cartesian they are in Å/fs. What follows them is VASP's own."""
    if lines and lines[0].words[0][0] in "Ll":  # the lattice's velocities
        lines = lines[8:]
    if lines and lines[0].words[0][0] in "Dd":
        raise FormatError(
            lines[0].number, "Direct velocities depend on VASP's time step. Remove them, or make them Cartesian."
        )
    if lines and lines[0].words[0][0] in "CcKk":
        lines = lines[1:]
    rows = _block(lines, len(atoms))
    if len(rows) == len(atoms):
        velocities = table(rows, 0, 3)
        if velocities.any():
            atoms.set_velocities(velocities / ASE_VELOCITY)
    elif rows:
        raise FormatError(
            rows[0].number,
            f"The {len(atoms)} positions are followed by {len(rows)} more lines. Correct the atom counts on line "
            f"{counts_line}, or give one velocity for each atom.",
        )
