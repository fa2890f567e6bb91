"""What the comment line of XYZ states, by the keys of extended XYZ or in free words: cell, unit, charge and spin."""

import math
import re

import numpy as np
from ase import Atoms

from ...geometry.cell import from_parameters
from ..provenance import PREFIX
from .atoms import CHARGE_NAMES, LENGTH_UNIT, LENGTH_UNITS, MULTIPLICITY_NAMES, Maker, rescale, set_cell
from .lines import FormatError, Line, flags, table

_PAIR = re.compile(r"""(?<![^\s,;])([\w-]+)\s*=\s*("[^"]*"|'[^']*'|\[[^=]*\]|\{[^}]*\}|\S+)""")
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_LATTICE = 'Lattice="ax ay az bx by bz cx cy cz"'
# The patterns are for lower case
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?"
_SPELLINGS = {
    "angstrom": r"[aå]ngstr(?:o|ö|oe)ms?|angs?|å",
    "bohr": r"bohrs?|atomic[ _]units?|a\.u\b\.?|au|a0",
    "nm": r"nm|nanomet(?:er|re)s?",
}
_UNIT = rf"(?:{'|'.join(_SPELLINGS.values())})(?![^\W\d])"
_OF_LENGTHS = r"(?:coord\w*|positions?|geometry|lengths?|distances?|xyz|(?<!energy.)units?)(?: are| is)?(?: in)?\W{1,3}"
_BOX = r"(?<![a-z])(?:box|(?:unit|super)?cell|lattice|pbc|periodic)(?:s|size|lengths?)?(?![a-z])"
_EDGES = re.compile(
    rf"{_BOX}(?:[\s_:=,(\[\]){{}}\"']|size|lengths?|dim\w*+|edges?|sides?|param\w*+|vectors|abc|of|is|in|l\b|a\b"
    rf"|(?P<before>{_UNIT}))*+"
    rf"(?P<numbers>{_NUMBER}(?:(?:[\s,;x×*\[\]]|(?:b|c|alpha|beta|gamma) ?=)++{_NUMBER})*+)"
    rf"[\s\"'()\[\]]*+(?:in )?(?P<after>{_UNIT})?"
)
_HINT_OF_A_BOX = re.compile(
    rf"{_BOX}\D{{0,20}}\d|(?<![a-z])\d\D{{0,12}}{_BOX}|\b(?:a|lx) ?= ?\d.*\b(?:c|lz) ?= ?\d"
    rf"|^(?:{_NUMBER}[ ,x]++){{2,8}}{_NUMBER}$"
)
_HINT_OF_A_SHAPE = re.compile(r"alpha|beta|gamma|angle|tilt|hexagonal|clinic|hedr|°|\bdeg|\bxy\b")
_HINT_OF_A_CHARGE = re.compile(
    rf"(?<![\w:-])(?<!partial )(?<!point )(?:{CHARGE_NAMES})(?: ?=|[ :(]{{1,3}}[-+]?\d)|[-+]\d charge|\d[-+] charge"
    r"|\bq ?= ?[-+]?[1-9][-+]?(?![\w.])|^(?!.*(?:pair|anion.*\bcation|\bcation.*anion)).*\b(?:di|tri)?(?:an|cat)ion\b"
)
_IPI = re.compile(rf"cell[({{\[](abcabc|h|genh)[)}}\]]:((?: {_NUMBER})*+)")


class Comment:
    def __init__(self, line: Line) -> None:
        title = " ".join(line.words).translate(_STRAIGHT_QUOTES)[:10_000]
        pairs = ((key, re.sub(r"""["'\[\]{}]|,(?!\d+[\s"])""", " ", value)) for key, value in _PAIR.findall(title))
        self.line = line
        self.text = re.sub(PREFIX + r'\w+=("[^"]*"|\S*)', "", title.lower())  # a model's path says nothing else
        self.keys = {key.lower(): Line(line.number, value.split()) for key, value in pairs}

    def error(self, message: str) -> FormatError:
        return FormatError(self.line.number, message)


def apply_comment(atoms: Atoms, comment: Comment, maker: Maker) -> None:
    """To atoms whose lengths are still the file's numbers, and that have the cell of any vectors after them."""
    atoms.info |= {key: " ".join(value.words) for key, value in comment.keys.items() if key.startswith(PREFIX)}
    unit = "angstrom" if atoms.info and not maker.length_unit else maker.length_unit or _length_unit(comment)
    _apply_lattice(atoms, comment)
    if unit:
        rescale(atoms, LENGTH_UNITS[unit])
        atoms.info[LENGTH_UNIT] = unit
    if not atoms.cell.any() and not maker.cell_given:
        _apply_box(atoms, comment, unit or "angstrom")
    _apply_pbc(atoms, comment)
    _apply_charge(atoms, comment.text)


def _unit_named(word: str) -> str | None:
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word)), None)


def _length_unit(comment: Comment) -> str | None:
    """Atomic units and nm count only where they are said of the lengths: energies and particles have them too."""
    text = comment.text
    if _IPI.search(text):
        found = re.search(r"(?:positions|x_centroid)\{(\w+)\}", text)
        if found and _unit_named(found[1]):
            return _unit_named(found[1])
        raise comment.error("This header of i-PI names no positions in a known unit. Set length_unit.")
    of_boxes = [word for box in _EDGES.finditer(text) for word in box.group("before", "after") if word]
    text = _EDGES.sub("", text)
    words = re.findall(rf"\b{_OF_LENGTHS}({_UNIT})", text)
    if not words:
        words = re.findall(rf"(?<![/\w])(?<!per )(?<!\d )(bohrs?|{_SPELLINGS['angstrom']})(?![\w^-])", text)
        words += re.findall(rf"(?:^|\bin |[(\[])({_SPELLINGS['nm']})\b", text)
        if not re.search(r"energ|\d\.\d", text):
            words += re.findall(r"(?:^|\bin |[(\[])(atomic units|a\.u\.)", text)
        if re.search(r"(?:\d ?|from )bohr", text):  # one length is in bohr, or the atoms once were
            words += ["bohr", "angstrom"]
        words += [word for word in of_boxes if _unit_named(word) != "angstrom"]
    units = set(map(_unit_named, words))
    if len(units) > 1:
        raise comment.error(f"The comment {comment.line} leaves the unit in doubt. Set length_unit.")
    return units.pop() if units else None


def _apply_lattice(atoms: Atoms, comment: Comment) -> None:
    words = comment.keys["lattice"].words if "lattice" in comment.keys else []
    if any(map(str.isdigit, "".join(words))):
        if len(words) != 9:
            words = " ".join(words).replace(",", " ").split()
        if len(words) != 9:
            raise comment.error(f"Lattice must hold 9 numbers in quotes: {_LATTICE}.")
        set_cell(atoms, table([Line(comment.line.number, words)], 0, 9).reshape(3, 3))


def _apply_box(atoms: Atoms, comment: Comment, unit: str) -> None:
    """A cell in free words. It has the `unit` of the atoms, unless it has its own."""
    text = re.sub(r"\bpbc ?=[\stf01,\"'\[\]]*(?![\d.])|\bno(?:n-| )" + _BOX, "", comment.text)
    cell = None
    if ipi := _IPI.search(text):
        cell = _cell_of_ipi(ipi[1], np.array(ipi[2].split(), float))
        own_unit = re.search(r"\bcell\{(\w+)\}(?!:)", text)
        unit = _unit_named(own_unit[1]) or "" if own_unit else "" if "positions{" in text else unit
    elif box := _EDGES.search(text):
        cell = _cell_in_words(box)
        unit = _unit_named(box["before"] or box["after"] or "") or unit
    if cell is not None and unit:
        set_cell(atoms, cell * LENGTH_UNITS[unit])
    elif _HINT_OF_A_BOX.search(text) and "pbc" not in comment.keys:
        cure = f'Give the setting cell, or write it as {_LATTICE}. If there is none, add pbc="F F F".'
        raise comment.error(f"The cell cannot be read from the comment {comment.line}. {cure}")


def _cell_of_ipi(form: str, values: np.ndarray) -> np.ndarray | None:
    if form == "abcabc" and len(values) == 6:
        return from_parameters(values)
    return values.reshape(3, 3).T if form == "h" and len(values) == 9 else None


def _cell_in_words(box: re.Match[str]) -> np.ndarray | None:
    """None where the numbers may mean something else: counts, a temperature, bounds, rows or columns."""
    values = np.array(re.findall(_NUMBER, box["numbers"]), float)
    counts = "." not in box["numbers"] and (len(values) == 1 or values.max() < 6 or box[0].startswith("super"))
    if counts or not np.isfinite(values).all():
        return None
    is_cube = len(values) == 1 and re.fullmatch(r"a?\W*(?:cub\w+)?\W*", box.string[box.end() :])
    if (is_cube or len(values) == 3) and values.min() > 0 and not _HINT_OF_A_SHAPE.search(box.string):
        return np.eye(3) * values
    if len(values) == 6 and values.min() > 0 and values[3:].min() >= 45:
        return from_parameters(values)
    if len(values) == 9 and np.array_equal(cell := values.reshape(3, 3), cell.T):
        return cell
    return None


def _apply_pbc(atoms: Atoms, comment: Comment) -> None:
    if "pbc" not in comment.keys:
        return
    words = " ".join(comment.keys["pbc"].words).replace(",", " ").split()
    if len(words) == 1 and re.search(r"pbc\s*=\s*\w+\s+[tf01]\b", comment.text):
        raise comment.error('The values of pbc need quotes, as in pbc="T T T".')
    atoms.pbc = flags([Line(comment.line.number, words * 3 if len(words) == 1 else words)], 0, 3)[0]


def _apply_charge(atoms: Atoms, text: str) -> None:
    charges = _values(CHARGE_NAMES, text)
    multiplicities = _values(MULTIPLICITY_NAMES, text) | {unpaired + 1 for unpaired in _values("uhf|unpaired", text)}
    if pair := re.fullmatch(r"([-+]?\d)[ ,]+([1-9])", text):  # as in Gaussian's input, unless it counts frames
        charge, multiplicity = int(pair[1]), int(pair[2])
        possible = (atoms.numbers.sum() - charge + multiplicity) % 2 == 1
        if possible and (pair[1][0] in "+-0" or charge % 2 == multiplicity == 1):
            charges, multiplicities = {charge}, {multiplicity}
    if len(charges) == 1:
        atoms.info["charge"] = float(charges.pop())
    elif charges or pair or _HINT_OF_A_CHARGE.search(text):
        atoms.info["charge"] = math.nan
    if len(multiplicities) == 1 and 1 <= min(multiplicities) < 1e9:
        atoms.info["multiplicity"] = round(multiplicities.pop())


def _values(names: str, text: str) -> set[float]:
    """The numbers after any of these names: any number after = or :, and a whole one after a space. 2- is -2."""
    name = rf"(?<![\w:-])(?<!partial )(?<!point )(?:{names})"
    end = r"(?![\w/]|[.,]\d)"
    words = re.findall(rf"{name}[\"']? ?[=:] ?(?:({_NUMBER}[-+]?)e?{end}|[\"'] ?({_NUMBER}[-+]?) ?[\"'])", text)
    words += re.findall(rf"{name} (?:of |is )?([-+]?\d++(?:\.0++)?[-+]?){end}()", text)
    return {float(word[-1] + word[:-1].lstrip("+-") if word[-1] in "+-" else word) for word in map("".join, words)}
