"""XCrySDen's structure files. Of several frames, the last is read."""

from ase import Atoms

from .atoms import Maker, set_cell
from .lines import FormatError, Line, check_count, integers, split_lines, table

_PERIODIC = {"CRYSTAL": 3, "SLAB": 2, "POLYMER": 1, "MOLECULE": 0}


def read(text: str, maker: Maker) -> Atoms:
    sections: dict[str, list[Line]] = {}
    rows: list[Line] = []
    for line in split_lines(text.upper().partition("BEGIN_BLOCK")[0].split("\n"), comment="#"):
        if len(line.words[0]) > 3 and line.words[0][0].isalpha() and len(line.words) < 3:
            rows = sections[line.words[0]] = []
        else:
            rows.append(line)
    if sections.get("PRIMCOORD") and len(sections.get("PRIMVEC", [])) == 3:
        count, *rows = sections["PRIMCOORD"]
        check_count(count.number, integers([count], 0)[0], len(rows))
    elif "ATOMS" in sections and "PRIMVEC" not in sections:
        rows = sections["ATOMS"]
    else:
        raise FormatError(None, "An XSF file holds either ATOMS, or PRIMVEC and PRIMCOORD. Complete it.")
    atoms = maker.atoms(rows, table(rows, 1, 3), [row.words[0] for row in rows])
    if "PRIMVEC" in sections:
        set_cell(atoms, table(sections["PRIMVEC"], 0, 3))
        atoms.pbc[min(count for name, count in _PERIODIC.items() if name in sections or count == 3) :] = False
    return atoms
