"""LAMMPS data files, and what they share with dumps: units, and elements from types and masses."""

import re

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from ...elements import number_of, symbol
from ...units import ISOTOPES
from .atoms import LENGTH_UNIT, MASS_SLACK, Maker, set_cell, set_charges
from .lines import FormatError, Line, check_count, integers, split_lines, table

# The columns of the type and of x
_STYLES = {"atomic": (1, 2), "charge": (1, 3), "full": (2, 4)} | dict.fromkeys(("molecular", "bond", "angle"), (2, 3))
_BY_WIDTH = {5: "atomic", 8: "atomic", 6: "charge", 9: "charge", 7: "full", 10: "full"}
_HEADER = r"(?:\S+ ){2,3}([xyz]lo [xyz]hi|xy xz yz|[abc]vec|abc origin)|\d+ ([a-z ]+)"
_SECTION = r"(atoms|velocities|masses|bonds|angles|dihedrals|impropers|cmap|\w+ coeffs|\w+ type labels)"
# The elements, D and T; and what lies close to one but is none: a fourfold H, and the united atoms CH2, NH2 and CH4
_MASSES = np.array([*atomic_masses[1:], 2.014, 3.016, 4.032, 14.027, 16.023, 16.043])
_HYDROGEN = atomic_masses[1]
_HEAVIEST_HYDROGEN = 5.1  # amu, by repartitioning
_LIGHT_NUCLEI = np.array([*ISOTOPES.values(), atomic_masses[2]])
_BY_MASS = [*chemical_symbols[1:], "H", "H", "", "", "", ""]


def read(text: str, maker: Maker) -> Atoms:
    raw = text.split("\n")
    title = next(at for at, line in enumerate(raw) if line.strip())
    title = -1 if re.fullmatch(r"\s*\d+\s+atoms\s*", raw[title], re.IGNORECASE) else title
    parts: dict[str, list[Line]] = {}  # the header's lines by keyword, and the sections by their capitalised name
    section = None
    for line in split_lines(raw[title + 1 :], title + 2, "#"):
        if all(word[0].isalpha() for word in line.words[:2]):
            section = _keyword(line, _SECTION).capitalize()
        parts.setdefault(section or _keyword(line, _HEADER), []).append(line)
    if "atoms" not in parts or len(parts.get("Atoms", [])) < 2:
        raise FormatError(None, "A LAMMPS data file needs the line `N atoms` and the section Atoms. Add them.")
    heading, *rows = parts["Atoms"]
    check_count(parts["atoms"][0].number, integers(parts["atoms"], 0)[0], len(rows))
    rows, cell = by_identifier(rows, 0), _cell(parts)
    style = _style(re.findall(r"#\s*([^\s/]+)", raw[heading.number - 1].lower())[:1], heading, rows)  # without /kk
    kind, x = _STYLES[style]
    positions = table(rows, x, 3)
    positions += integers(rows, x + 3, 3).reshape(-1, 3) @ cell if len(rows[0].words) == x + 6 else 0
    names = {line.words[0]: line.words[-1] for line in parts.get("Atom type labels", [])[1:]}
    numbered, masses = {name: number for number, name in names.items()}, {}
    for line in parts.get("Masses", [])[1:]:
        masses[number := numbered.get(line.words[0], line.words[0])] = table([line], 1, 1)[0, 0]
        names.setdefault(number, [*raw[line.number - 1].partition("#")[2].split(), ""][0])
    types = [numbered.get(row.words[kind], row.words[kind]) for row in rows]
    kinds = [(number, names.get(number, number), masses.get(number, 0.0)) for number in types]
    atoms = typed_atoms(maker, rows, positions, kinds)
    set_cell(atoms, cell)
    if style in ("charge", "full"):
        set_charges(atoms, table(rows, x - 1, 1))
    moving = by_identifier(parts.get("Velocities", [])[1:], 0)
    if moving and not np.array_equal(integers(moving, 0), integers(rows, 0)):
        raise FormatError(moving[0].number, "Velocities must have one line for each atom ID. Complete or remove them.")
    apply_units(atoms, maker, table(moving, 1, 3), raw[max(title, 0)])
    return atoms


def apply_units(atoms: Atoms, maker: Maker, velocities: np.ndarray, text: str) -> None:
    """Give the atoms their velocities, in the unit style that `text` may state."""
    style = re.search(r"units\s{0,9}=?\s{0,9}(metal|real|lj|si|cgs|electron|micro|nano)\b", text.lower())
    if style and style[1] not in ("metal", "real"):
        raise FormatError(None, f"The unit style {style[1]} is not supported. Write the file in metal or real units.")
    if style:
        atoms.info[LENGTH_UNIT] = "angstrom"
    maker.set_velocities(atoms, velocities, {"real": "A/fs", "metal": "A/ps"}[style[1]] if style else None)


def by_identifier(rows: list[Line], column: int) -> list[Line]:
    identifiers = integers(rows, column)
    order = np.argsort(identifiers, kind="stable")
    for twice in order[1:][np.diff(identifiers[order]) == 0][:1]:
        raise FormatError(rows[twice].number, f"The atom ID {identifiers[twice]} is used twice. Renumber the atoms.")
    return [rows[at] for at in order]


def typed_atoms(maker: Maker, rows: list[Line], positions: np.ndarray, kinds: list[tuple[str, str, float]]) -> Atoms:
    """From each atom's type, name and mass, which is 0 if unknown."""
    given = np.array([mass for _, _, mass in kinds])
    light = np.unique(given[(given > _HYDROGEN + 0.1) & (given < _HEAVIEST_HYDROGEN)])
    shifts = light - _HYDROGEN  # what a heavy hydrogen may have taken from the atom that carries it
    isotopes = (abs(light[:, None] - _LIGHT_NUCLEI).min(axis=1) < 0.001).all()
    tolerance = 0.1 if not len(light) else 0.01 if isotopes else 0
    labels = {kind: _label(*kind, shifts, tolerance) for kind in set(kinds)}
    atoms = maker.atoms(rows, positions, [labels[kind] for kind in kinds], [kind[0] for kind in kinds])
    usual = atoms.get_masses()
    for at in np.flatnonzero(atoms.numbers * given * (abs(given - usual) > MASS_SLACK + 4 * shifts.max(initial=0)))[:1]:
        problem = f"The type {kinds[at][0]} has the mass {given[at]:g}, but elements makes it {atoms.symbols[at]}."
        raise FormatError(None, f"{problem} Correct the setting's order, or the mass.")
    atoms.set_masses(np.where((given == 0) | (usual != atomic_masses[atoms.numbers]), usual, given))
    return atoms


def _label(number: str, name: str, mass: float, shifts: np.ndarray, tolerance: float) -> str:
    """The name, if the mass allows it: force fields call some carbon CA and some hydrogen HO.

    Or else the element whose mass is within `tolerance`, which is zero where masses are repartitioned.
    """
    named = symbol(name) if name[:1].isalpha() else ""
    initial = name[:1].upper() if re.match(r"(?i)[hcnops][a-z]{0,2}(?![a-z])", name) else ""
    excess = mass - atomic_masses[number_of(named)]
    exact = abs(excess) < (0.001 if name in ("HE", "he") else 0.02)  # or it is a hydrogen of 4 amu
    if number_of(named) and (not mass or exact):
        return named
    if len(shifts) and initial and _is_repartitioned(initial, mass, shifts):
        return initial
    united = number_of(named) > 1 and any(abs(excess - count * _HYDROGEN) < 0.006 for count in (1, 2, 3, 4))
    if number_of(named) and abs(excess) < MASS_SLACK and not united:
        return "H" if number_of(named) == 1 else named
    nearest = _BY_MASS[abs(_MASSES - mass).argmin()] if abs(_MASSES - mass).min() < tolerance else ""
    return nearest or f"type {number} " + (f"of mass {mass:g}" if mass else "without a mass")


def _is_repartitioned(element: str, mass: float, shifts: np.ndarray) -> bool:
    """Whether `mass` is what the element keeps after it has given one of the `shifts` to up to four hydrogen atoms."""
    if element == "H":
        return _HYDROGEN - 0.1 < mass < _HEAVIEST_HYDROGEN
    return bool((abs(atomic_masses[number_of(element)] - np.outer(range(5), shifts) - mass) < 0.05).any())


def _keyword(line: Line, pattern: str) -> str:
    if (match := re.fullmatch(pattern, " ".join(line.words).lower())) is None:
        raise FormatError(line.number, f"{line} is neither a header line nor a section. Correct or remove it.")
    return match[match.lastindex or 0]


def _style(named: list[str], heading: Line, rows: list[Line]) -> str:
    """Without a name, the number of columns must tell the style."""
    widths = {len(row.words) for row in rows}
    style = named[0] if named else _BY_WIDTH.get(min(widths), "") if len(widths) == 1 else ""
    molecular = not named and style == "charge" and all(re.fullmatch(r"[1-9]\d*", row.words[2]) for row in rows)
    if style not in _STYLES or molecular:  # which has as many columns as charge, with the type in its place
        raise FormatError(heading.number, f"The atom style is unclear. Write `Atoms # {' | '.join(_STYLES)}`.")
    return style


def _cell(parts: dict[str, list[Line]]) -> np.ndarray:
    if {"avec", "bvec", "cvec"} <= parts.keys():
        return table([parts[f"{axis}vec"][-1] for axis in "abc"], 0, 3)
    if missing := [name for name in ("xlo xhi", "ylo yhi", "zlo zhi") if name not in parts]:
        raise FormatError(None, f"The box is incomplete. Add the line `LOW HIGH {missing[0]}` to the header.")
    cell = np.diag(np.diff(table([parts[f"{axis}lo {axis}hi"][-1] for axis in "xyz"], 0, 2))[:, 0])
    cell[[1, 2, 2], [0, 0, 1]] = table(parts["xy xz yz"], 0, 3)[-1] if "xy xz yz" in parts else 0
    return cell
