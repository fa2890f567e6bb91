"""LAMMPS dumps as text. Of several frames, the last is read."""

import numpy as np
from ase import Atoms

from .atoms import Maker, set_charges
from .lammps import apply_units, by_identifier, typed_atoms
from .lines import FormatError, Line, check_count, integers, split_lines, table


def read(text: str, maker: Maker) -> Atoms:
    start = max(text.upper().rfind("TIMESTEP") - 20, 0)
    items, item = dict[str, list[Line]](), ""  # each with its heading first
    for line in split_lines(text[start:].split("\n"), text.count("\n", 0, start) + 1):
        item = "".join(line.words[1:2]).upper() if line.words[0].upper() == "ITEM:" else item
        items.setdefault(item, []).append(line)
    if len(items.get("NUMBER", [])) != 2 or len(items.get("BOX", [])) != 4 or "ATOMS" not in items:
        raise FormatError(None, "The last frame lacks NUMBER OF ATOMS, BOX BOUNDS or ATOMS. Complete or remove it.")
    (heading, *rows), count, box = items["ATOMS"], items["NUMBER"][1], items["BOX"]
    check_count(count.number, integers([count], 0)[0], len(rows))
    at = {name.lower(): index for index, name in enumerate(heading.words[2:])}
    form = next((form for form in ("u", "su", "", "s") if {axis + form for axis in "xyz"} <= at.keys()), None)
    if form is None or not at.keys() & {"type", "element"} or any(len(row.words) != len(at) for row in rows):
        raise FormatError(heading.number, "Each atom must fill these columns, with type or element, x, y and z.")
    rows, (cell, origin) = by_identifier(rows, at["id"]) if "id" in at else rows, _box(box)

    def vectors(pattern: str) -> np.ndarray:
        return np.hstack([table(rows, at[pattern.format(axis)], 1) for axis in "xyz"])

    positions = vectors("{}" + form) @ cell + origin if "s" in form else vectors("{}" + form)
    positions += vectors("i{}") @ cell if "u" not in form and {"ix", "iy", "iz"} <= at.keys() else 0
    columns = (at.get("type", at.get("element", 0)), at.get("element", at.get("type", 0)))
    types, names = ([row.words[column] for row in rows] for column in columns)
    if set(names) == {"C"} and ("mass" in at or len(set(types)) > 1):  # LAMMPS writes C if it was told no elements
        names = [""] * len(rows)
    masses = table(rows, at["mass"], 1)[:, 0] if "mass" in at else np.zeros(len(rows))
    atoms = typed_atoms(maker, rows, positions, list(zip(types, names, masses, strict=True)))
    atoms.cell, atoms.pbc = cell, [len(word) != 2 or word[0] not in "fsm" for word in map(str.lower, box[0].words[-3:])]
    velocities = vectors("v{}") if {"vx", "vy", "vz"} <= at.keys() else np.zeros(0)
    apply_units(atoms, maker, velocities, text[:200])
    if "q" in at:
        set_charges(atoms, table(rows, at["q"], 1))
    return atoms


def _box(lines: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    """The cell and its origin. A tilted box is given by the bounds that enclose it."""
    if "abc" in (words := [word.lower() for word in lines[0].words]):
        return table(lines[1:], 0, 3), table(lines[1:], 3, 1)[:, 0]
    (low, high), (xy, xz, yz) = table(lines[1:], 0, 2).T, table(lines[1:], 2, 1)[:, 0] if "xy" in words else np.zeros(3)
    x, y, z = high - low - [abs(xy) + abs(xz), abs(yz), 0]
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), low - [min(xy, 0) + min(xz, 0), min(yz, 0), 0]
