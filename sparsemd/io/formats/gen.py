"""The gen format of DFTB+."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from .lines import FormatError, Line, check_count, integers, make_atoms, set_cell, split_lines, table


def read(text: str) -> Atoms:
    lines = split_lines(text.split("\n"), comment="#")
    if len(lines) < 2 or len(lines[0].words) < 2 or lines[0].words[1].upper() not in ("C", "S", "F"):
        raise FormatError(
            lines[0].number if lines else 1,
            "A gen file begins with the atom count and C, S or F, and then the elements. Correct these lines; "
            "helical cells (H) are not supported.",
        )
    header, labels, *rows = lines
    kind = header.words[1].upper()
    tail: list[Line] = []
    while rows and len(rows[-1].words) <= 3 and len(tail) < 4:
        tail.append(rows.pop())
    positions, types = table(rows, 2, 3), integers(rows, 1)
    if kind == "C":
        table(tail[::-1] if len(tail) < 4 else [], 2, 3)  # these can only be atoms that are cut short
    check_count(header.number, header.integer(0), len(rows))
    for bad in np.flatnonzero((types < 1) | (types > len(labels.words)))[:1]:
        raise FormatError(
            rows[bad].number,
            f"The atom type {types[bad]} is not among the elements on line {labels.number}. Add it there.",
        )
    atoms = make_atoms([labels.words[index - 1] for index in types], [labels.number] * len(rows), positions)
    if kind != "C":
        if len(tail) < 4:
            raise FormatError(
                lines[-1].number, "A periodic gen file ends with the origin and three cell vectors. Add them."
            )
        set_cell(atoms, table(tail[2::-1], 0, 3), kind == "F")
    return atoms
