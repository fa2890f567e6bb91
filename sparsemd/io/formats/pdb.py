"""The Protein Data Bank's format, read by gemmi. Of several models, the last is read."""

import re
from collections.abc import Callable

import gemmi
import numpy as np
from ase import Atoms

from ...elements import symbol
from ...geometry.cell import from_parameters
from .atoms import Maker, sum_formal_charges
from .bonds import check_hydrogen
from .cif import filled
from .lines import FormatError, Line, table
from .names import named_atoms

_COORDINATES = re.compile(r"(?<![\d.])" + r"\s*".join([r"(-?\d{1,8}\.\d{3}\d{0,15}?|nan)"] * 3) + r"(?=\s|$)", re.I)
_CELL = re.compile(r"\s*CRYST1" + r"\s*(\d+\.\d{3}(?=\d{5}\.)|\d+\.\d+(?=1\d\d\.)|\S++)" * 6 + r"\s?(.{0,11})", re.I)


def _formal_charges(rows: list[Line]) -> np.ndarray:
    """Each ends its line, as 2+ or +2, after the element."""
    found = [re.search(r"(?:[A-Za-z] *| {2})(\d[-+]|[-+]\d)\s*$", row.words[7]) for row in rows]
    return np.array([int("".join(sorted(charge[1]))) if charge else 0 for charge in found], float)


def read(text: str, maker: Maker, partial_charges: Callable[[list[Line]], np.ndarray] | None = None) -> Atoms:
    rows, header, ended = list[Line](), dict[str, str](), False
    for number, line in enumerate(text.encode("ascii", "replace").decode().split("\n"), 1):
        record = line.lstrip()[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            rows, ended = [] if ended else rows, False
            rows.append(Line(number, _fields(line[:400], number)))
        elif record == "CRYST1":
            header[record] = _cell(line[:400], number)
        elif record.startswith(("SCALE", "MTRIX")) and line[13:14] + line[23:24] == "..":
            header[line[:10]] = line
        elif record not in ("REMARK", "SIGATM") and not record.startswith("TER") and _COORDINATES.search(line[28:62]):
            raise FormatError(number, "The line has coordinates, but does not begin with ATOM or HETATM. Correct it.")
        ended = ended or record.startswith("END")
    table(rows, 4, 3)  # gemmi reads a mistyped number as 0. It also sorts atoms by residue, so it is told of none
    structure = gemmi.read_pdb_string("\n".join([*header.values(), *(row.words[3] for row in rows), ""]))
    found = [each.atom for each in structure[0].all()]
    for row in (row for row, atom in zip(rows, found, strict=True) if atom.has_altloc() and 0 < atom.occ < 1):
        raise FormatError(row.number, "The atom has alternative locations. Keep one of them, with the occupancy 1.")
    atoms = named_atoms(maker, rows, np.reshape([atom.pos.tolist() for atom in found], (-1, 3)))
    atoms.set_initial_charges((partial_charges or _formal_charges)(rows))
    if structure.find_spacegroup() is None and structure.spacegroup_hm not in ("", "P 1-"):
        raise FormatError(None, f"The space group {structure.spacegroup_hm} is unknown. Write it like P 21 21 21.")
    atoms.new_array("site", np.arange(len(atoms)))
    if structure.cell.is_crystal():
        atoms = filled(atoms, structure.cell)
    shares = np.bincount(atoms.arrays.pop("site")) / (len(structure.cell.images) + 1)
    if not partial_charges:  # PQR has them in place of the occupancies
        _check_occupancies(rows, np.array([atom.occ for atom in found]), shares)
        sum_formal_charges(atoms)
    check_hydrogen(atoms)
    return atoms


def _check_occupancies(rows: list[Line], occupancies: np.ndarray, shares: np.ndarray) -> None:
    """A whole atom on a special position has its share of the images. Some programs put other data in the column."""
    if len(rows) and occupancies.min() > 0 and occupancies.max() <= 1:
        for at in np.flatnonzero((occupancies < 0.99) & (abs(occupancies - shares) > 0.01))[:1]:
            cure = "Choose whole atoms, each with 1."
            raise FormatError(rows[at].number, f"The atom has the occupancy {occupancies[at]:.2f}. {cure}")


def _fields(line: str, number: int) -> list[str]:
    """Residue, name, element, a line for gemmi, x, y, z and the rest: by their columns, or else by their look."""
    place = [line[start : start + 8] for start in (30, 38, 46)]
    if "\t" not in line and line[29:30] == " " and all(re.fullmatch(r" *-?\d*\.\d+ *", field) for field in place):
        name, residue, element, rest = line[12:16], line[17:21].strip(), line[76:78].strip(), line[16] + line[54:60]
        tail = line[54:]
    elif found := _COORDINATES.search(line):
        place, element, rest = list(found.groups()), ["", *line[found.end() :].split()][-1], " "
        name, residue = [*line[6 : found.start()].lstrip().lstrip("0123456789").split(), "", ""][:2]
        tail = line[found.end() :]
    else:
        raise FormatError(number, "Expected three coordinates in columns 31 to 54. Correct the line.")
    stated = symbol(element) if element[:1].isalpha() and "." not in line[70:76] else ""  # or it is a type of PDBQT
    columns = "".join(field[:8].rjust(8) for field in place)
    return [residue, name, stated, f"{'ATOM':16}{rest[0]:14}{columns}{rest[1:]:24}", *map(str.strip, place), tail]


def _cell(line: str, number: int) -> str:
    """CRYST1 in its columns, without the count of molecules. Lengths of 0 or 1 mean no cell."""
    *words, group = found.groups() if (found := _CELL.match(line)) else [""]
    if set((values := table([Line(number, words)], 0, 6)[0])[:3]) <= {0, 1}:
        return ""
    from_parameters(values)
    numbers = "".join(f"{value:.8f}"[:width] for value, width in zip(values, (9, 9, 9, 7, 7, 7), strict=True))
    return f"CRYST1{numbers} {re.sub(r'(?<=^P 1) 1$', '', ' '.join(group.upper().split())):11}"
