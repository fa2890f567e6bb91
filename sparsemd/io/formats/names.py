"""What the names of atoms say in PDB and GROMACS files, where CA is carbon in a protein, and calcium by itself."""

import functools
import re
from collections import Counter, defaultdict

import numpy as np
from ase import Atoms
from gemmi import find_tabulated_residue

from ...elements import NO_ATOM, number_of, symbol
from .atoms import Maker
from .bonds import ADD_HYDROGEN
from .lines import FormatError, Line

LIGHT = set("HCNOPSF")  # their names may go on with any letters. Those in TWO_WAY are common, and also symbols
TWO_WAY = "CA CD CE CF CM CN CO CR CS HE HF HG HO HS NA NB ND NE NH NO NP OG OS PA PB PD PO SG"
_CHARMM = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "LIT": "Li", "RUB": "Rb", "CES": "Cs", "BAR": "Ba"}
_WATER = r"HOH|H2O|DOD|D2O|WAT|SOLV?|TIP\w*|T[345][PE]\w?|SPC\w?|OPC\w?|HO[45]"
_NOT_IN_MOLECULES = {2, 10, *range(57, 72), *range(84, 119)}  # so HE, NE, ND, HO, SG and the like are light atoms


def named_atoms(maker: Maker, rows: list[Line], positions: np.ndarray) -> Atoms:
    """A row's words are its residue, its name, and the element that the file states or ""."""
    names, residues = {(row.words[0], row.words[1]) for row in rows}, defaultdict[str, set[str]](set)
    for residue, name in names:
        residues[residue].add(name.strip())
    # By the rule of PDB, a name begins with a blank if its element has one letter. Not all writers keep to it.
    aligned = {name[0] == " " for _, name in names if name[:1] == " " or len(name.strip()) == 1} == {True}

    @functools.cache
    def label(residue: str, name: str, stated: str) -> str:
        certain = _by_residue(residue.upper(), name.strip().upper(), residues[residue])
        if stated and certain != NO_ATOM:
            return stated if not certain or number_of(stated) == number_of(certain) else ""
        return certain or _by_name(name if aligned else name.strip(), residues[residue], aligned)

    labels = [label(*row.words[:3]) for row in rows]
    atoms = maker.atoms(rows, positions, labels, [f"{row.words[0]}:{row.words[1].strip()}" for row in rows])
    _check_hydrogen(Counter(zip((row.words[0] for row in rows), atoms.numbers.tolist(), strict=True)), residues)
    return atoms


def _check_hydrogen(counts: Counter[tuple[str, int]], residues: dict[str, set[str]]) -> None:
    """Refuse water, amino acids and nucleotides without it. The `counts` are by residue and atomic number."""
    waters = [residue for residue in residues if re.fullmatch(_WATER, residue.upper())]
    missing = sum(2 * counts[residue, 8] - counts[residue, 1] for residue in waters)
    if missing > 1:  # one may be that of a hydroxide
        raise FormatError(None, f"The water ({', '.join(waters)}) lacks {missing} hydrogen atoms. {ADD_HYDROGEN}")
    for residue, names in residues.items():
        upper = {name.upper() for name in names}
        if ({"N", "CA", "C"} <= upper or {"C1'", "C4'"} <= upper) and not counts[residue, 1]:
            raise FormatError(None, f"The residue {residue} has no hydrogen. {ADD_HYDROGEN}")


def _by_residue(residue: str, name: str, others: set[str]) -> str:
    letters, water = re.sub(r"^\d|[^A-Z].*", "", name), re.fullmatch(_WATER, residue)
    if re.fullmatch(r"MW|EPW?|LP[A-Z]*|M[CN][BGDEZH]" + "|O?M" * bool(water), letters):
        return NO_ATOM
    tabulated, ion = residue != "UNK" and find_tabulated_residue(residue), _CHARMM.get(letters) or symbol(letters)
    backbone = {"N", "CA", "C"} <= others and re.fullmatch(r"[CNO][ABGDEZH]?|S[GD]|H\w*", letters)
    if (water and letters[:1] in "OHD") or (backbone or tabulated and tabulated.is_standard()) and letters != "SE":
        return letters[:1] if letters[:1] in "HDCNOPS" else ""
    alone = re.sub(r"[\d+-]", "", residue)  # W by itself is Martini's water
    agrees = alone in ("ION", "IONS", "IOD") or (_CHARMM.get(alone) or symbol(alone)) == ion or name[-1:] in ("+", "-")
    return ion if agrees and ion != "W" else ""


def _by_name(name: str, others: set[str], aligned: bool) -> str:
    letters = re.sub(r"^ ?\d?|[^A-Za-z].*", "", name)
    one, two = symbol(letters[:1]), symbol(letters[:2]) if letters[1:] else ""
    one = one if one in LIGHT or len(letters) == 1 and one not in "WDT" else ""
    by_case = letters.istitle() and all(symbol(other) for other in others if other.istitle())  # Cl1, unless beside Ch1
    if two and (by_case or two in ("Fe", "Br", "Si", "Se") or aligned and name[0].isalpha() and len(name.strip()) < 4):
        return two
    if letters.upper() in _CHARMM or not one:
        return two if len(letters) == 2 else ""
    light = aligned and two.upper() in TWO_WAY or one == "H" and len(name) > 3
    return one if not two or light or number_of(two) in _NOT_IN_MOLECULES else ""
