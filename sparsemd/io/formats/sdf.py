"""MDL's molfiles and SDF, V2000 and V3000. Of several records, the last is read."""

import re
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from .atoms import Maker, set_isotopes
from .bonds import ADD_HYDROGEN, check_hydrogen
from .lines import FormatError, Line, check_count, integers, split_lines, table

_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}  # of the atom block, where 4 is a doublet
_UNPAIRED = {1: 0, 2: 1, 3: 2}  # by RAD: a singlet, a doublet, a triplet
_BOND_ORDERS = {1: 1, 2: 2, 3: 3, 4: 1.5}
_VALENCE_ELECTRONS = {5: 3, 6: 4, 7: 5, 8: 6, 9: 7, 14: 4, 15: 5, 16: 6, 17: 7, 34: 6, 35: 7, 53: 7}


@dataclass
class _Molecule:
    rows: list[Line]  # x, y, z and the symbol
    bonds: np.ndarray  # two atoms, from 1, and the type
    properties: dict[str, dict[int, int]] = field(default_factory=dict)  # CHG, RAD, ISO and VAL, by atom from 1

    def column(self, name: str) -> np.ndarray:
        return np.array([self.properties.get(name, {}).get(at + 1, 0) for at in range(len(self.rows))], int)


def read(text: str, maker: Maker) -> Atoms:
    raw = text.split("\n")
    ends = [at for at, line in enumerate(raw) if line.upper().split() == ["M", "END"]]
    if not ends:
        raise FormatError(None, "A molfile ends with the line `M  END`. Complete it.")
    start = max((at + 1 for at in range(ends[-1]) if raw[at].startswith("$$$$")), default=0)
    tagged = (at for at in range(start, ends[-1]) if re.search(r"(?i)\d\s*V[23]000\s*$", raw[at]))
    head = next(tagged, min(start + 3, ends[-1]))
    molecule = (_version_3000 if "V3000" in raw[head].upper() else _version_2000)(raw[head : ends[-1]], head + 1)
    rows = molecule.rows
    atoms = maker.atoms(rows, table(rows, 0, 3), ["".join(row.words[3:4]) for row in rows])
    program = raw[max(head - 2, 0)].upper()
    if re.search(r"(?<![A-Z])2D", program) and len(atoms) > 1 and not atoms.positions[:, 2].any():
        raise FormatError(head - 1, "This is a 2D drawing, not a geometry. Generate 3D coordinates, with hydrogen.")
    if "ASE" not in re.findall("[A-Z]+", program) and (len(molecule.bonds) or 1 not in atoms.numbers):
        _check_valences(atoms, molecule)
    else:  # there are no bond orders
        check_hydrogen(atoms)
    set_isotopes(atoms, molecule.column("ISO"))
    if molecule.column("CHG").any():
        atoms.info["charge"] = float(molecule.column("CHG").sum())
    radicals = [code for code in molecule.column("RAD") if code in _UNPAIRED]
    if len(radicals) == 1:  # the file does not tell how several are coupled
        atoms.info["multiplicity"] = _UNPAIRED[radicals[0]] + 1
    return atoms


def _version_2000(raw: list[str], first: int) -> _Molecule:
    """From the line of counts on."""
    lines = split_lines(raw, first)
    if not lines:
        raise FormatError(first, "Expected the counts of atoms and bonds on the fourth line. Add them.")

    def threes(line: Line) -> Line:
        """Counts and bonds have three columns for each number, so that those from 100 on touch."""
        text = raw[line.number - first]
        touching = re.match(r"[ \d]{2}\d{4}", text)
        return Line(line.number, [text[:3], text[3:6], *text[6:].split()]) if touching else line

    atom_count, bond_count = integers([threes(lines[0])], 0, 2)
    rows = [line for line in lines[1:] if "." in line.words[0]]
    rows = [Line(row.number, re.sub(r"(?<=\d)-", " -", " ".join(row.words)).split()) for row in rows]
    check_count(first, atom_count, len(rows))
    bonds = [threes(line) for line in lines[1 + atom_count :][: max(bond_count, 0)]]
    molecule = _Molecule(rows, integers(bonds, 0, 3).reshape(-1, 3))
    padded = [Line(row.number, row.words + ["0"] * 6) for row in rows]
    shifts, codes, _, _, _, valences = integers(padded, 4, 6).reshape(-1, 6).T
    listed: dict[str, dict[int, int]] = {}
    for line in lines[1 + atom_count :]:
        if len(line.words) > 2 and line.words[0].upper() == "M" and line.words[1].upper() in ("CHG", "RAD", "ISO"):
            pairs = integers([line], 3, 2 * min(max(integers([line], 2)[0], 0), len(line.words))).reshape(-1, 2)
            _check_indices(pairs[:, 0], len(rows), line.number)
            listed.setdefault(line.words[1].upper(), {}).update(pairs.tolist())
    if shifts.any() and "ISO" not in listed:
        raise FormatError(rows[np.flatnonzero(shifts)[0]].number, "Give this isotope's mass in a line `M  ISO`.")
    if not listed.keys() & {"CHG", "RAD"}:  # either line overrules all codes
        listed["CHG"] = {at: _CHARGE_CODES.get(code, 0) for at, code in enumerate(codes, 1)}
        listed["RAD"] = {at: 2 for at, code in enumerate(codes, 1) if code == 4}
    molecule.properties = listed | {"VAL": dict(enumerate(valences, 1))}
    return molecule


def _version_3000(raw: list[str], first: int) -> _Molecule:
    blocks: dict[str, list[Line]] = {"ATOM": [], "BOND": [], "": []}
    block = ""
    continued = False
    for number, (_, _, *words) in (line for line in split_lines(raw[1:], first + 1) if len(line.words) > 2):
        if words[0].upper() in ("BEGIN", "END"):
            block = words[-1].upper() if words[0].upper() == "BEGIN" and words[-1].upper() in blocks else ""
        elif continued and blocks[block]:
            earlier = blocks[block].pop()
            blocks[block].append(Line(earlier.number, (" ".join(earlier.words)[:-1] + " ".join(words)).split()))
        else:
            blocks[block].append(Line(number, words))
        continued = words[-1].endswith("-")
    for line in (line for line in blocks[""] if line.words[0].upper() == "COUNTS"):
        check_count(line.number, integers([line], 1)[0], len(blocks["ATOM"]))
    order = {label: at for at, label in enumerate(integers(blocks["ATOM"], 0), 1)}
    bonds = [(order.get(i, 0), order.get(j, 0), kind) for kind, i, j in integers(blocks["BOND"], 1, 3).reshape(-1, 3)]
    rows = [Line(line.number, line.words[2:5] + line.words[1:2]) for line in blocks["ATOM"]]
    molecule = _Molecule(rows, np.array(bonds, int).reshape(-1, 3))
    for at, line in enumerate(blocks["ATOM"], 1):
        for name, value in re.findall(r"\b(CHG|RAD|MASS|VAL)=(\S*)", " ".join(line.words).upper()):
            values = molecule.properties.setdefault(name.replace("MASS", "ISO"), {})
            values[at] = integers([Line(line.number, [value])], 0)[0]
    return molecule


def _check_indices(indices: np.ndarray, count: int, line: int | None) -> None:
    for index in indices[(indices < 1) | (indices > count)][:1]:
        raise FormatError(line, f"A bond or a property refers to atom {index}, and there are {count}. Correct it.")


def _check_valences(atoms: Atoms, molecule: _Molecule) -> None:
    """In a molfile, what an atom's bonds, charge and radical leave of its valence stands for hydrogen."""
    ends = molecule.bonds[:, :2].ravel()
    _check_indices(ends, len(atoms), None)
    orders = np.repeat([_BOND_ORDERS.get(kind, 1) for kind in molecule.bonds[:, 2]], 2)
    used = np.bincount(ends - 1, orders, len(atoms))
    columns = (molecule.column(name) for name in ("CHG", "RAD", "VAL"))
    for row, number, bonded, charge, radical, stated in zip(molecule.rows, atoms.numbers, used, *columns, strict=True):
        electrons = _VALENCE_ELECTRONS.get(number, charge) - charge
        usual = min(electrons, 8 - electrons) - {0: 0, 2: 1}.get(radical, 2)
        valence = 0 if stated in (15, -1) else stated or usual  # 15 and -1 are the two versions' words for 0
        if valence - bonded >= 1:
            problem = f"By its bonds and its charge, this {row.words[3]} has hydrogen that is not listed."
            raise FormatError(row.number, f"{problem} {ADD_HYDROGEN}")
