"""The .gro files of GROMACS, in nm and nm/ps. Of several frames, the last is read."""

import re

from ase import Atoms

from .atoms import LENGTH_UNIT, Maker, set_cell
from .bonds import check_hydrogen
from .lines import FormatError, Line, check_count, has_numbers, integers, split_lines, table
from .names import named_atoms


def read(text: str, maker: Maker) -> Atoms:
    raw = text.split("\n")
    lines = split_lines(raw + ["0 0 0"] * ("written by ASE" in raw[0] and text.endswith("\n\n")))  # its empty box
    counts = [at for at, line in enumerate(lines[:-1]) if len(line.words) == 1 and line.words[0].isdecimal()]
    if not counts or not has_numbers(lines[-1], 0, 3):
        raise FormatError(None, "A .gro file holds a title, the atom count, the atoms and the box. Complete it.")
    count, *rows, box = lines[counts[-1] :]
    check_count(count.number, integers([count], 0)[0], len(rows))
    rows = [Line(row.number, _fields(raw[row.number - 1], row.words)) for row in rows]
    atoms = named_atoms(maker, rows, 10 * table(rows, 3, 3))
    if any(len(row.words) > 6 for row in rows):
        maker.set_velocities(atoms, table(rows, 6, 3), "nm/ps")
    edges = 10 * table([Line(box.number, box.words + ["0"] * 6 * (len(box.words) == 3))], 0, 9)[0]
    if edges.any():
        set_cell(atoms, edges[[[0, 3, 4], [5, 1, 6], [7, 8, 2]]])
    atoms.info[LENGTH_UNIT] = "nm"
    check_hydrogen(atoms)
    return atoms


def _fields(line: str, words: list[str]) -> list[str]:
    """Residue, name, no element, and the numbers, which are as wide as their decimal points are apart."""
    width = line.find(".", 25) - 24
    if line[24:25] == "." and width > 5 and "\t" not in line and line[15:20].strip().isdecimal():
        numbers = [line[start : start + width].strip() for start in range(20, len(line.rstrip()), width)]
        return [line[5:10].strip(), line[10:15].strip(), "", *numbers[:6]]
    name = re.sub(r"\d{5}$", "", [*words, ""][1])
    return [words[0].lstrip("0123456789"), name, "", *(word for word in words[2:] if not word.isdecimal())]
