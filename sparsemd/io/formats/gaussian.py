"""Gaussian's input, with Cartesian coordinates or a Z-matrix. Of several jobs, the first is read."""

import itertools
import re

import numpy as np
from ase import Atoms

from ...elements import NO_ATOM
from .atoms import LENGTH_UNIT, LENGTH_UNITS, Maker, hold_still, rescale, set_isotopes
from .lines import FormatError, Line, has_numbers, integers, table

_NOT_READ = r"\b(?:oniom|readiso\w*|re?a?d(?:opt|freeze)\w*|(?:all)?check(?:point)?|addgic|rad(?:ians?)?)\b"


def read(text: str, maker: Maker) -> Atoms:
    sections = _sections(text)
    route = " ".join(word for line in sections[0] for word in line.words).lower() if sections else ""
    if found := re.search(_NOT_READ, re.sub(r"guess\s?=?\s?(\([^)]*\)|\w+)", "", route)):
        cure = "Remove it, and give each atom with its coordinates."
        raise FormatError(sections[0][0].number, f"What the keyword {found[0]} states cannot be read. {cure}")
    if len(sections) < 3 or not route.startswith("#") or len(sections[2]) < 2:
        parts = "the route, a title, and the charge and multiplicity above the atoms"
        raise FormatError(None, f"Gaussian's input has three parts, with blank lines between: {parts}. Complete it.")
    state, *lines = sections[2]
    charge, multiplicity = integers([state], 0, 2)
    vectors = [line for line in lines if line.words[0].lower() == "tv"]
    rows = [line for line in lines if line.words[0].lower() != "tv"]
    later = [line for section in sections[3:] for line in section]
    atoms = _cartesian(rows, maker) if rows and len(rows[0].words) > 1 else _z_matrix(rows, later, maker)
    for axis, vector in enumerate(table(vectors[:3], 1, 3)):
        atoms.cell[axis] = vector
        atoms.pbc[axis] = True
    if re.search(r"\bunits?\s?[=(][\s(]*(\w+\s)?(au|bohrs?)\b", route):
        rescale(atoms, LENGTH_UNITS["bohr"])
        atoms.info[LENGTH_UNIT] = "bohr"
    if re.search(r"modred|addred", route):
        _freeze(atoms, later)
    atoms.info |= {"charge": float(charge), "multiplicity": int(multiplicity)}
    return atoms


def _sections(text: str) -> list[list[Line]]:
    """The runs of lines between blank ones, without comments and Link 0. An atom's options stay one word with it."""
    lines = []
    for number, line in enumerate(re.split(r"(?i)--link1--", text)[0].split("\n"), 1):
        if not line.lstrip().startswith(("%", "!")):
            line = re.sub(r"^\s*(\w+)\s*(\([^)]*\))", lambda atom: atom[1] + re.sub(r"[\s,]", ";", atom[2]), line)
            lines.append(Line(number, line.partition("!")[0].replace(",", " ").split()))
    return [list(run) for filled, run in itertools.groupby(lines, lambda line: bool(line.words)) if filled]


def _atoms(rows: list[Line], positions: np.ndarray, maker: Maker) -> Atoms:
    names = [row.words[0].partition("(")[0] for row in rows]
    for row in (row for row in rows if re.search(r"(?i)(^|-)bq", row.words[0])):
        raise FormatError(row.number, "This is a ghost atom, which has no counterpart here. Remove it.")
    atoms = maker.atoms(rows, positions, [NO_ATOM if re.fullmatch(r"[Xx]\d*", name) else name for name in names], names)
    masses = [re.findall(r"(?i)\biso;*=;*([^;)]*)", row.words[0]) or ["0"] for row in rows]
    set_isotopes(atoms, table([Line(row.number, mass) for row, mass in zip(rows, masses, strict=True)], 0, 1)[:, 0])
    return atoms


def _cartesian(rows: list[Line], maker: Maker) -> Atoms:
    """A line has the element, perhaps the freeze code 0 or -1, and x, y and z."""
    for row in (row for row in rows if len(row.words) > 4 + (row.words[1:2] in (["0"], ["-1"]))):
        raise FormatError(row.number, f"Expected an element, perhaps 0 or -1, and x, y and z, not {row}. Correct it.")
    coded = [row if len(row.words) == 5 else Line(row.number, [row.words[0], "0", *row.words[1:]]) for row in rows]
    table(rows, 1, 3)  # so that a message quotes the line as it is written
    atoms = _atoms(rows, table(coded, 2, 3), maker)
    hold_still(atoms, np.repeat(table(coded, 1, 1) == 0, 3, axis=1), False)
    return atoms


def _z_matrix(lines: list[Line], later: list[Line], maker: Maker) -> Atoms:
    """The variables follow the atoms, after a blank line or `Variables:`."""
    from ase.io.zmatrix import parse_zmatrix

    rows = list(itertools.takewhile(lambda line: not line.words[0].lower().startswith("variables"), lines))
    rest = [Line(line.number, " ".join(line.words).replace("=", " ").split()) for line in lines[len(rows) :] + later]
    for line in rest:
        if "constants" in str(line).lower() or [word.upper() for word in line.words[2:]] == ["F"]:
            raise FormatError(line.number, "Bonds and angles cannot be held fixed. Make them variables.")
    values = {line.words[0]: table([line], 1, 1)[0, 0] for line in rest if has_numbers(line, 1, 1)}
    places = {row.words[0]: str(at) for at, row in enumerate(rows, 1) if not row.words[0].isdecimal()}
    matrix = []
    for row in rows:
        words = row.words[1:7] if row.words[7:] == ["0"] else row.words[1:]
        words[::2] = [places.get(word, word) for word in words[::2]]
        matrix.append(" ".join(["H", *words]))
    try:
        positions = parse_zmatrix(matrix, defs=values).positions
    except Exception as error:  # ASE's readers raise anything
        raise FormatError(None, f"The Z-matrix cannot be read ({error!s:.200}). Give Cartesian coordinates.") from None
    return _atoms(rows, positions, maker)


def _freeze(atoms: Atoms, lines: list[Line]) -> None:
    """The lines of ModRedundant that end in F. Only whole atoms can be held."""
    movable = np.ones((len(atoms), 3), bool)
    for line in (line for line in lines if len(line.words) > 1 and line.words[-1].upper() == "F"):
        found = re.fullmatch(r"(?:X )?([0-9]{1,9}) F", " ".join(line.words).upper())
        if not found or not 0 < int(found[1]) <= len(atoms):
            raise FormatError(line.number, f"Only an atom can be held fixed, as in `X 1 F`. Remove {line}.")
        movable[int(found[1]) - 1] = False
    hold_still(atoms, movable, False)
