"""The input of Quantum ESPRESSO's pw.x, with its cell given as vectors."""

import re

import numpy as np
from ase import Atoms

from .atoms import LENGTH_UNIT, LENGTH_UNITS, MASS_SLACK, Maker, hold_still, set_cell, set_isotopes
from .lines import FormatError, Line, check_count, flags, split_lines, table

_READ = ("atomic_species", "atomic_positions", "cell_parameters")
_WITHOUT_EFFECT = ("k_points", "additional_k_points", "occupations", "hubbard")
_NOT_READ = ("atomic_velocities", "constraints", "atomic_forces", "solvents")


def read(text: str, maker: Maker) -> Atoms:
    lines = split_lines(re.sub(r"""'[^'\n]*'|"[^"\n]*\"""", "''", text.lower()).split("\n"), comment="!#")
    cards = _cards(lines)
    system = _variables(lines)
    if system.get("ibrav") or system.get("space_group") or "cell_parameters" not in cards:
        cure = "Set ibrav = 0 and no space_group, and list CELL_PARAMETERS and every atom."
        raise FormatError(None, f"The cell and the symmetry are not written out. {cure}")
    if "atomic_positions" not in cards or len(cards["cell_parameters"]) != 4:
        raise FormatError(None, "The file needs ATOMIC_POSITIONS, and three vectors in CELL_PARAMETERS. Complete it.")
    alat = system.get("celldm(1)", 0) * LENGTH_UNITS["bohr"] or system.get("a", 0)
    heading, *vectors = cards["cell_parameters"]
    cell_unit = _option(heading, ("alat", "bohr", "angstrom") if alat else ("bohr", "angstrom"))
    cell = table(vectors, 0, 3) * LENGTH_UNITS.get(cell_unit, alat)
    heading, *rows = cards["atomic_positions"]
    check_count(heading.number, round(system.get("nat", len(rows))), len(rows))
    unit = _option(heading, ("alat", "bohr", "angstrom", "crystal"))
    scale = (LENGTH_UNITS | {"alat": alat or np.linalg.norm(cell[0]), "crystal": 1})[unit]
    names = [row.words[0] for row in rows]
    atoms = maker.atoms(rows, table(rows, 1, 3) * scale, names)
    set_cell(atoms, cell, unit == "crystal")
    _apply_species(atoms, names, cards.get("atomic_species", [])[1:], system)
    free = [row if len(row.words) > 4 else Line(row.number, row.words + ["1"] * 3) for row in rows]
    hold_still(atoms, flags(free, 4, 3), False)
    atoms.info[LENGTH_UNIT] = unit if unit in LENGTH_UNITS else cell_unit if cell_unit in LENGTH_UNITS else "bohr"
    if "tot_charge" in system:
        atoms.info["charge"] = system["tot_charge"]
    if system.get("tot_magnetization", -1) >= 0:
        atoms.info["multiplicity"] = round(system["tot_magnetization"]) + 1
    return atoms


def _cards(lines: list[Line]) -> dict[str, list[Line]]:
    """Each with its heading first."""
    cards: dict[str, list[Line]] = {}
    name = ""
    for line in lines:
        word = re.split(r"[({]", line.words[0])[0]
        if word in _NOT_READ:
            raise FormatError(line.number, f"What the card {word.upper()} states cannot be read. Remove it.")
        if word in _READ + _WITHOUT_EFFECT and "=" not in str(line) or word.startswith("&"):
            name = word
        cards.setdefault(name, []).append(line)
    return cards


def _variables(lines: list[Line]) -> dict[str, float]:
    """Those of the namelists that bear on the structure."""
    names = r"ibrav|space_group|nat|a|celldm\(1\)|tot_charge|tot_magnetization|starting_magnetization\(\d+\)"
    values = {}
    for line in lines:
        text = re.sub(r" ?([(=]) ?| (\))", r"\1\2", " ".join(line.words))
        for name, value in re.findall(rf"(?<!\w)({names})=([^\s,/]*)", text):
            values[name] = float(table([Line(line.number, [value])], 0, 1)[0, 0])
    return values


def _option(heading: Line, options: tuple[str, ...]) -> str:
    """The first is the default."""
    option = "".join(re.findall(r"\w+", " ".join(heading.words))[1:]) or options[0]
    if option not in options:
        raise FormatError(heading.number, f"{heading} cannot be read. Give it in {' or '.join(options)}.")
    return option


def _apply_species(atoms: Atoms, names: list[str], species: list[Line], system: dict[str, float]) -> None:
    """A mass far from the element's is a placeholder, since pw.x needs one only for dynamics."""
    masses = {line.words[0]: table([line], 1, 1)[0, 0] for line in species}
    stated = np.array([masses.get(name, 0) for name in names])
    set_isotopes(atoms, np.where(abs(stated - atoms.get_masses()) < MASS_SLACK, stated, 0))
    moments = {line.words[0]: system.get(f"starting_magnetization({at})", 0) for at, line in enumerate(species, 1)}
    if any(moments.values()):
        atoms.set_initial_magnetic_moments([moments.get(name, 0) for name in names])
