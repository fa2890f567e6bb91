"""LAMMPS data files, in the unit styles metal and real."""

from __future__ import annotations

import logging
import re

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ...units import ASE_VELOCITY
from .lines import FormatError, Line, check_count, element, integers, make_atoms, set_cell, split_lines, table

_LOG = logging.getLogger("sparsemd")
_STYLES = {"atomic": (1, 2), "charge": (1, 3), "full": (2, 4)} | dict.fromkeys(("molecular", "bond", "angle"), (2, 3))
_HEADER = r"(?:\S+ ){2,3}([xyz]lo [xyz]hi|xy xz yz|[abc]vec|abc origin)|\d+ ([a-z ]+)"
_SECTION = r"(atoms|velocities|masses|bonds|angles|dihedrals|impropers|cmap|\w+ coeffs|\w+ type labels)"
_FEMTOSECONDS = {"metal": 1000.0, "real": 1.0}  # in the unit of time


def read(text: str) -> Atoms:
    raw = text.split("\n")
    title = next(index for index, line in enumerate(raw) if line.strip())
    title = -1 if re.fullmatch(r"\s*\d+\s+atoms\s*", raw[title], re.IGNORECASE) else title
    header, sections = _divide(split_lines(raw[title + 1 :], title + 2, "#"))
    if "atoms" not in header or "atoms" not in sections:
        raise FormatError(
            None, "A LAMMPS data file needs the line `N atoms` and the section Atoms. Add what is missing."
        )
    units = re.search(r"units\s*=?\s*(metal|real|lj|si|cgs|electron|micro|nano)\b", raw[max(title, 0)].lower())
    if units and units[1] not in _FEMTOSECONDS:
        raise FormatError(
            title + 1, f"The unit style {units[1]} is not supported. Write the file in metal or real units."
        )
    heading, *rows = sections["atoms"]
    check_count(header["atoms"].number, header["atoms"].integer(0), len(rows))
    if not rows:
        return Atoms()
    identifiers = integers(rows, 0)
    order = np.argsort(identifiers, kind="stable")
    rows, identifiers = [rows[index] for index in order], identifiers[order]
    for twice in np.flatnonzero(np.diff(identifiers) == 0)[:1]:
        raise FormatError(
            rows[twice + 1].number, f"The atom ID {identifiers[twice]} is used twice. Renumber the atoms."
        )

    type_column, position_column = _style(raw[heading.number - 1], heading.number, rows)
    positions, cell = table(rows, position_column, 3), _cell(header)
    if len(rows[0].words) == position_column + 6:
        positions += table(rows, position_column + 3, 3) @ cell
    atoms = _typed_atoms([row.words[type_column] for row in rows], positions, sections, raw)
    set_cell(atoms, cell)
    if "velocities" in sections:
        heading, *rows = sections["velocities"]
        moving = integers(rows, 0)
        if not np.array_equal(np.sort(moving), identifiers):
            raise FormatError(
                heading.number, "Velocities must have one line for each atom ID. Complete or remove them."
            )
        velocities = table(rows, 1, 3)[np.argsort(moving)]
        if velocities.any():
            if not units:
                _LOG.warning("Taking the data file's velocities to be in Å/ps. For Å/fs, put `units = real` in line 1.")
            atoms.set_velocities(velocities / _FEMTOSECONDS[units[1] if units else "metal"] / ASE_VELOCITY)
    return atoms


def _divide(lines: list[Line]) -> tuple[dict[str, Line], dict[str, list[Line]]]:
    """The header's lines by keyword, and the sections by name, each with its heading first."""
    header: dict[str, Line] = {}
    sections: dict[str, list[Line]] = {}
    current = None
    for line in lines:
        if line.words[0][0].isalpha() and all(word[0].isalpha() for word in line.words[:2]):
            current = sections[_keyword(line, _SECTION)] = []
        if current is None:
            header[_keyword(line, _HEADER)] = line
        else:
            current.append(line)
    return header, sections


def _keyword(line: Line, pattern: str) -> str:
    text = " ".join(line.words)
    if (match := re.fullmatch(pattern, text.lower())) is None:
        raise FormatError(line.number, f"`{text[:80]}` is neither a header line nor a section. Correct or remove it.")
    return match[match.lastindex or 0]


def _style(heading: str, number: int, rows: list[Line]) -> tuple[int, int]:
    """The columns of the type and of x."""
    named = heading.partition("#")[2].lower().split()[:1]
    if named and named[0] in _STYLES:
        return _STYLES[named[0]]
    width = len(rows[0].words)
    if not named and all(len(row.words) == width for row in rows):
        if width in (5, 8, 7, 10):
            return _STYLES["atomic" if width in (5, 8) else "full"]
        if width in (6, 9) and not all(row.words[2].isdecimal() and int(row.words[2]) for row in rows):
            return _STYLES["charge"]
    raise FormatError(
        number, f"The atom style is unclear. Write it as in `Atoms # charge`: one of {', '.join(_STYLES)}."
    )


def _cell(header: dict[str, Line]) -> np.ndarray:
    if {"avec", "bvec", "cvec"} <= header.keys():
        return table([header[f"{axis}vec"] for axis in "abc"], 0, 3)
    for axis in "xyz":
        if f"{axis}lo {axis}hi" not in header:
            raise FormatError(None, f"The box is incomplete. Add the line `LOW HIGH {axis}lo {axis}hi` to the header.")
    cell = np.diag(np.diff(table([header[f"{axis}lo {axis}hi"] for axis in "xyz"], 0, 2))[:, 0])
    if "xy xz yz" in header:
        cell[[1, 2, 2], [0, 0, 1]] = header["xy xz yz"].values(0, 3)
    return cell


def _typed_atoms(types: list[str], positions: np.ndarray, sections: dict[str, list[Line]], raw: list[str]) -> Atoms:
    """A type's element follows from its mass, unless a label or comment names one that the mass allows."""
    labels = {line.words[0]: line.words[-1] for line in sections.get("atom type labels", [])[1:]}
    numbered = {label: kind for kind, label in labels.items()}
    types = [numbered.get(kind, kind) for kind in types]
    masses = {numbered.get(line.words[0], line.words[0]): line for line in sections.get("masses", [])[1:]}
    used = set(types)
    if not masses and not labels and used != {str(kind + 1) for kind in range(len(used))} and all(map(element, used)):
        _LOG.warning("The data file has no Masses section. Taking its atom types for atomic numbers.")
        labels = {kind: kind for kind in used}
    mass_of = {}
    for kind in sorted(used):
        if kind in masses:
            line = masses[kind]
            mass_of[kind] = line.values(1, 1)[0]
            name = labels.get(kind) or [*raw[line.number - 1].partition("#")[2].split(), ""][0]
            labels[kind] = str(_element_of(mass_of[kind], name, line.number))
        elif kind not in labels:
            raise FormatError(
                None,
                f"Nothing tells the element of the atom type {kind[:40]}. Add a Masses section with a line for each "
                "type, such as `1 15.999 # O` (ASE writes it with masses=True).",
            )
    atoms = make_atoms([labels[kind] for kind in types], [None] * len(types), positions)
    if mass_of:
        atoms.set_masses([mass_of.get(kind) for kind in types])
    return atoms


def _element_of(mass: float, name: str, line: int) -> int:
    named = element(name) if name[:1].isalpha() else None
    nearest = 1 + int(np.abs(atomic_masses[1:] - mass).argmin())
    fits = abs(atomic_masses[nearest] - mass) < 0.1
    # Force fields call some carbon CA and some hydrogen HO. Isotopes and repartitioned masses differ by a few amu.
    if named and (not fits or abs(atomic_masses[named] - mass) < 4.5):
        return named
    if fits:
        return nearest
    if abs(mass - 2.014) < 0.02:
        return 1
    raise FormatError(line, f"No element has the mass {mass:g}. Name the element in a comment, as in `1 {mass:g} # C`.")
