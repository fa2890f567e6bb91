"""The Protein Data Bank's format. Of several models, the last is read."""

from __future__ import annotations

import re

from ase import Atoms

from ...text import to_number
from .lines import FormatError, Line, cell_from_parameters, element, make_atoms, set_cell, table

_COORDINATES = re.compile(r"\s*".join([r"(-?\d+\.\d{3}\d*?|nan)"] * 3) + r"(?=\s|$)", re.IGNORECASE)


def read(text: str) -> Atoms:
    rows: list[Line] = []
    crystal, ended = None, False
    for number, line in enumerate(text.split("\n"), 1):
        record = line.lstrip()[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            if ended:
                rows, ended = [], False
            rows.append(Line(number, _atom(line, number)))
        elif record == "CRYST1":
            crystal = number, line
        elif record.startswith("END"):
            ended = True
    atoms = make_atoms([row.words[0] for row in rows], [row.number for row in rows], table(rows, 1, 3))
    if crystal is not None:
        _set_cell(atoms, *crystal)
    return atoms


def _atom(line: str, number: int) -> list[str]:
    """The element and three coordinates: from their columns, or by their look if the columns are lost."""
    fields = [line[start : start + 8] for start in (30, 38, 46)]
    in_columns = "\t" not in line and not (line[29:30] + line[54:55]).strip(" ")
    if in_columns and all("." in field and to_number(field) is not None for field in fields):
        name, residue, rest = line[12:16], line[17:20], line[76:80].split()
        if line[16] != " " and 0 < (to_number(line[54:60]) or 1) < 1:
            raise FormatError(number, "The atom has alternative locations. Keep one of them, with the occupancy 1.")
    elif found := _COORDINATES.search(line):
        fields, rest = list(found.groups()), line[found.end() :].split()
        name, residue = [*line[6 : found.start()].lstrip().lstrip("0123456789").split(), "", ""][:2]
    else:
        raise FormatError(number, "Expected three coordinates in columns 31 to 54. Correct the line.")
    if rest and rest[-1][0].isalpha() and element(rest[-1]):
        return [rest[-1], *fields]
    # Without an element column, CA is carbon in a protein, but calcium by itself or if it starts in column 13.
    letters = re.sub(r"[^A-Za-z]", "", name)
    alone = letters.upper() == residue.strip().upper() or letters.istitle()
    flush_left = len(name) == 4 and name[0].isalpha() and letters[0].upper() != "H"
    two_letters = (alone or flush_left) and element(letters[:2])
    return [letters[:2] if two_letters else letters[:1] or name.strip(), *fields]


def _set_cell(atoms: Atoms, number: int, line: str) -> None:
    words = line.split()[1:]
    if len(words) < 6 or any(to_number(word) is None for word in words[:6]):  # wide numbers touch
        words = [
            *(line[a:b] for a, b in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))),
            *line[55:].split(),
        ]
    values = Line(number, words).values(0, 6)
    if (values[:3] == 1).all() or not values[:3].any():  # the format's ways to say that there is no cell
        return
    if not re.fullmatch(r"(P ?1)? ?\d*", " ".join(words[6:]).upper()):
        raise FormatError(
            number,
            "The space group is not P 1, so the file holds only a part of the cell. Expand it to P 1, or use CIF.",
        )
    set_cell(atoms, cell_from_parameters(values, number))
