"""Plain and extended XYZ. Of several frames, the last is read."""

import re

import numpy as np
from ase import Atoms

from ...elements import symbol
from .atoms import Maker, hold_still, set_charges
from .lines import FormatError, Line, check_count, flags, has_numbers, split_lines, table
from .xyz_comment import Comment, apply_comment

_COUNT = re.compile(r"\s*\+?(\d{1,18})(\s+(atoms\b|[#!]).*)?\s*", re.IGNORECASE)
_WIDTHS = {"species": 1, "z": 1, "pos": 3, "masses": 1, "momenta": 3, "velo": 3, "initial_magmoms": 1}
_WIDTHS |= {"initial_charges": 1, "charge": 1}
_ALIASES = {"symbols": "species", "element": "species", "numbers": "z", "positions": "pos", "mass": "masses"}
_ALIASES |= dict.fromkeys(("vel", "velocity", "velocities"), "velo")
_ALIASES |= {"momentum": "momenta", "charges": "charge", "selective_dynamics": "move_mask", "frozen": "fixed"}


def read(text: str, maker: Maker) -> Atoms:
    line, rows, vectors = _last_frame(text.rstrip().split("\n"))
    comment = Comment(line)
    properties = comment.keys.get("properties")
    columns = _named_columns(properties, rows) if properties else _plain_columns(rows, comment.text, maker)
    atoms = _atoms(rows, columns, comment.text, maker)
    for axis, vector in enumerate(vectors):
        atoms.cell[axis] = table([vector], len(vector.words) - 3, 3)[0]
        atoms.pbc[axis] = True
    apply_comment(atoms, comment, maker)
    if "initial_charges" in columns:
        set_charges(atoms, table(rows, *columns["initial_charges"]))
    elif "charge" in columns and "charge" not in atoms.info:
        set_charges(atoms, table(rows, *columns["charge"]))
    return atoms


def _last_frame(lines: list[str]) -> tuple[Line, list[Line], list[Line]]:
    """The comment, the atoms, and any cell vectors after them. Every frame's count is checked."""
    head = next(at for at, line in enumerate(lines) if line.strip())
    if not _COUNT.fullmatch(lines[head]):
        rows = split_lines(lines, 1, "#")
        if not all(symbol(row.words[0]) and has_numbers(row, 1, 3) for row in rows):
            raise FormatError(head + 1, "Expected the atom count. An XYZ file begins with it and a comment line.")
        return Line(0, []), rows, []
    while True:
        count = int(re.findall(r"\d+", lines[head])[0])
        end = head + 2 + count
        if not (end < len(lines) and _COUNT.fullmatch(lines[end]) and not _COUNT.fullmatch(lines[end - 1])):
            end = next((at for at in range(head + 2, len(lines)) if _COUNT.fullmatch(lines[at])), len(lines))
            frame = _frame(lines, head, end, count)
        if end == len(lines):
            return frame
        head = end


def _frame(lines: list[str], head: int, end: int, count: int) -> tuple[Line, list[Line], list[Line]]:
    comment = Line(head + 2, "".join(lines[head + 1 : head + 2]).split())
    rows = split_lines(lines[head + 2 : end], head + 3, "#")
    vectors = [row for row in rows[-3:] if re.fullmatch(r"vec\d|tv", row.words[0].lower()) and len(row.words) == 4]
    if len(rows) > 3 and all(len(row.words) == 3 and has_numbers(row, 0, 3) for row in rows[-3:]):
        vectors = rows[-3:]
    rows = rows[: len(rows) - len(vectors)]
    if len(rows) == count - 1 and has_numbers(comment, 1, 3) and symbol(comment.words[0]):
        raise FormatError(head + 2, "The comment line is missing, or the atom count is too high. Insert an empty line.")
    for row in rows if len(rows) > count else []:
        if len(row.words) < 4 or not any(has_numbers(row, start, 3) for start in range(min(len(row.words), 20))):
            raise FormatError(row.number, f"Expected an atom, but found {row}. Correct the line.")
    check_count(head + 1, count, len(rows))
    return comment, rows, vectors


def _plain_columns(rows: list[Line], title: str, maker: Maker) -> dict[str, tuple[int, int]]:
    """Each property's first word and width. Three more numbers may be velocities, and are so from DFTB+."""
    columns = {"species": (0, 1), "pos": (1, 3)}
    width = len(rows[0].words) if rows else 0
    if width < 7 or not has_numbers(rows[0], width - 3, 3):
        return columns
    if title.startswith("md iter") or maker.velocity_unit and width <= 8:
        return columns | {"dftb": (width - 3, 3)}
    if table(rows, width - 3, 3).any():
        names = "Properties=species:S:1:pos:R:3:forces:R:3"
        cure = f"If the last three are velocities, set velocity_unit. Or else name them in the comment, as in {names}."
        raise FormatError(rows[0].number, f"Nothing tells what the columns after z are. {cure}")
    return columns


def _named_columns(properties: Line, rows: list[Line]) -> dict[str, tuple[int, int]]:
    """Each property's first word and width."""
    parts, columns, total = "".join(properties.words).lower().split(":"), {}, 0
    if len(parts) % 3 == 0 and all(re.fullmatch(r"[0-9]{1,9}", width) for width in parts[2::3]):
        for name, width in zip([_ALIASES.get(name, name) for name in parts[::3]], map(int, parts[2::3]), strict=True):
            if width != _WIDTHS.get(name, width):
                raise FormatError(properties.number, f"{name} has {width} columns. Give it {_WIDTHS[name]}.")
            columns[name], total = (total, width), total + width
    if "pos" not in columns or not columns.keys() & {"species", "z"}:
        raise FormatError(properties.number, "Properties must name the columns, as in Properties=species:S:1:pos:R:3.")
    for row in (row for row in rows if len(row.words) < total):
        raise FormatError(row.number, f"Properties names {total} columns, but this line has {len(row.words)}. Fill it.")
    return columns


def _atoms(rows: list[Line], columns: dict[str, tuple[int, int]], title: str, maker: Maker) -> Atoms:
    positions = table(rows, *columns["pos"])
    types = [row.words[(columns.get("z") or columns["species"])[0]] for row in rows]
    # LAMMPS writes the numbers of its types where others write atomic numbers
    like_types = set(types) == {"1"} or "2" in types and set(types) <= set("12345") or {"1", "2"} <= set(types)
    typed = "z" not in columns and (like_types or title.startswith("atoms. timestep"))
    atoms = maker.atoms(rows, positions, ["" if typed and kind.isdecimal() else kind for kind in types], types)
    if "masses" in columns and not (maker.elements and atoms.has("masses")):
        atoms.set_masses(table(rows, *columns["masses"])[:, 0])
    if "momenta" in columns:
        atoms.set_momenta(table(rows, *columns["momenta"]))
    elif "velo" in columns:
        maker.set_velocities(atoms, table(rows, *columns["velo"]), None)
    elif "dftb" in columns:
        maker.set_velocities(atoms, table(rows, *columns["dftb"]), "A/ps")
    if "initial_magmoms" in columns:
        atoms.set_initial_magnetic_moments(table(rows, *columns["initial_magmoms"])[:, 0])
    for name in columns.keys() & {"move_mask", "fixed"}:
        start, width = columns[name]
        marked = np.broadcast_to(flags(rows, start, 3 if width == 3 else 1), (len(rows), 3))
        hold_still(atoms, marked if name == "move_mask" else ~marked, False)
    return atoms
