"""Turbomole's coord, with the groups that it and xtb have for the cell, the charge and the spin."""

import re

import numpy as np
from ase import Atoms

from ...geometry.cell import from_parameters
from .atoms import LENGTH_UNIT, LENGTH_UNITS, Maker, hold_still, set_cell
from .lines import FormatError, Line, integers, split_lines, table

_READ = ("coord", "periodic", "lattice", "cell", "eht", "chrg", "spin")
_WITHOUT_EFFECT = ("title", "user-defined", "redundant", "intdef", "symmetry")  # all atoms are listed in any case


def read(text: str, maker: Maker) -> Atoms:
    groups = _groups(text)
    heading, *rows = groups.get("coord", [Line(0, [])])
    if not rows:
        raise FormatError(heading.number, "No atoms follow $coord. Give the file that lists them.")
    positions = table(rows, 0, 3)
    atoms = maker.atoms(rows, positions, ["".join(row.words[3:4]) for row in rows])
    fractional = heading.words[1:2] in (["frac"], ["fract"], ["fractional"])
    box = groups.get("lattice") or groups.get("cell")
    if fractional and not box:
        raise FormatError(heading.number, "Fractional coordinates need $periodic 3 and $lattice or $cell. Add them.")
    atoms.info[LENGTH_UNIT] = _unit(box[0] if box and fractional else heading)
    if not fractional:
        atoms.positions *= LENGTH_UNITS[atoms.info[LENGTH_UNIT]]
    periodic = _value(groups["periodic"]) if "periodic" in groups else None
    if periodic == 3 and box:
        set_cell(atoms, _cell(box), fractional)
    elif fractional or (periodic or box and periodic is None) and not maker.cell_given:
        cure = "Complete them, with 15 Å of vacuum around a slab or a wire, or give the setting cell."
        raise FormatError(None, f"A cell needs $periodic 3, and $lattice or $cell. {cure}")
    hold_still(atoms, np.array([_movable(row) for row in rows]), False)
    stated = dict(re.findall(r"(charge|unpaired) ?= ?(\S+)", " ".join(groups.get("eht", [heading])[0].words)))
    for name, group in (("charge", "chrg"), ("unpaired", "spin")):
        if name in stated:
            groups.setdefault(group, [Line(groups["eht"][0].number, [name, stated[name]])])
    if "chrg" in groups:
        atoms.info["charge"] = float(_value(groups["chrg"]))
    if "spin" in groups:
        atoms.info["multiplicity"] = _value(groups["spin"]) + 1
    return atoms


def _groups(text: str) -> dict[str, list[Line]]:
    """Each with its heading first."""
    groups: dict[str, list[Line]] = {}
    name = "title"
    for line in split_lines(text.lower().split("\n"), comment="#"):
        if line.words[0] == "$end":
            break
        if line.words[0].startswith("$"):
            name = line.words[0][1:]
            if name not in _READ + _WITHOUT_EFFECT or name in groups and name in _READ:
                raise FormatError(line.number, f"The group {line} cannot be read, or comes twice. Remove it.")
        if name == "intdef" and line.words[1:2] == ["f"]:
            raise FormatError(line.number, "Bonds and angles cannot be held fixed. Remove $intdef.")
        groups.setdefault(name, []).append(line)
    return groups


def _value(group: list[Line]) -> int:
    return int(integers([Line(group[0].number, [word for line in group for word in line.words])], 1)[0])


def _unit(heading: Line) -> str:
    words = [word for word in heading.words[1:] if not word.startswith("natoms")]
    if words not in ([], ["bohr"], ["angs"], ["angstrom"]):
        raise FormatError(heading.number, f"The unit in {heading} is unknown. Write bohr or angs.")
    return "bohr" if words in ([], ["bohr"]) else "angstrom"


def _cell(group: list[Line]) -> np.ndarray:
    heading, *rows = group
    numbers = [Line(heading.number + 1, [word for row in rows for word in row.words])]
    if heading.words[0] == "$cell":
        return from_parameters(table(numbers, 0, 6)[0]) * LENGTH_UNITS[_unit(heading)]
    return table(numbers, 0, 9).reshape(3, 3) * LENGTH_UNITS[_unit(heading)]


def _movable(row: Line) -> list[bool]:
    """An f after the element holds the atom."""
    if row.words[4:] not in ([], ["f"]):
        raise FormatError(row.number, f"Only f may follow the element in {row}. Correct it.")
    return [not row.words[4:]] * 3
