"""Crystallographic information files. Of several data blocks, the last that has atoms is read."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from ...geometry.checks import check_size
from ...geometry.neighbours import find_pairs
from ...geometry.structure import Structure
from ...text import to_number
from .lines import FormatError, Line, cell_from_parameters, element, make_atoms, set_cell, table

_WORD = re.compile(r"""'.*?'(?=\s|$)|".*?"(?=\s|$)|#.*|\S+""")
_CELL = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]
_SAME_SITE = 0.1  # Å; images of one site that are closer than this differ only by rounding

Block = dict[str, list[tuple[int, str]]]  # each tag's values, with their lines


def read(text: str) -> Atoms:
    blocks = [block for block in _blocks(text) if block.keys() & {"_atom_site_fract_x", "_atom_site_cartn_x"}]
    if not blocks:
        raise FormatError(None, "The file lists no atoms. It needs a loop with _atom_site_fract_x, _y and _z.")
    block = blocks[-1]
    fractional = "_atom_site_fract_x" in block
    positions = _numbers(block, [f"_atom_site_{'fract' if fractional else 'cartn'}_{axis}" for axis in "xyz"])
    for line, word in block.get("_atom_site_occupancy", []):
        if word not in ("1", "1.0000", ".", "?") and not abs((to_number(word.partition("(")[0]) or 0) - 1) < 0.01:
            raise FormatError(line, f"The site has the occupancy {word}. Choose whole atoms, with the occupancy 1.")
    names = _first(block, "_atom_site_type_symbol", "_atom_site_label")
    if len(names) != len(positions):
        raise FormatError(None, "The atoms have no elements. Add the column _atom_site_type_symbol.")
    labels = [word if "_atom_site_type_symbol" in block else _symbol_in(word) for _, word in names]
    atoms = make_atoms(labels, [line for line, _ in names], positions)
    if not fractional and _CELL[0] not in block:
        return atoms
    set_cell(atoms, cell_from_parameters(_numbers(block, _CELL)[0], block[_CELL[0]][0][0]), fractional)
    return _expand(atoms, _operations(block))


def _words(text: str) -> Iterator[tuple[int, str]]:
    """Tags and values with their lines. Quotes stay on, and a text field between semicolons counts as unknown."""
    in_field = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.startswith(";"):
            in_field, line = not in_field, line[1:]
            if in_field:
                yield number, "?"
        if not in_field:
            for word in _WORD.findall(line) if "'" in line or '"' in line or "#" in line else line.split():
                if word[0] != "#":
                    yield number, word


def _blocks(text: str) -> list[Block]:
    blocks: list[Block] = [{}]
    tags: list[str] = []
    values: list[tuple[int, str]] = []
    loop = False
    for entry in _words(text + "\nloop_"):
        word = entry[1]
        if "_" not in word or not word.lower().startswith(("_", "loop_", "data_")):
            values.append(entry)
            continue
        if values or word[0] != "_" or not loop:
            _check_rows(tags, values)
            blocks[-1].update({tag: values[column :: len(tags)] for column, tag in enumerate(tags) if values})
            tags, values, loop = [], [], word.lower() == "loop_"
        if word[0] == "_":
            tags.append(word.lower().replace(".", "_"))
        elif not loop:
            blocks.append({})
    return blocks


def _check_rows(tags: list[str], values: list[tuple[int, str]]) -> None:
    if tags and len(values) % len(tags) and any(tag.startswith("_atom_site_") for tag in tags):
        lines, counts = np.unique([line for line, _ in values], return_counts=True)
        raise FormatError(
            int(lines[np.argmax(counts != len(tags))]),
            f"The loop has {len(tags)} columns, which this row does not fill exactly. Give one value for each column.",
        )


def _first(block: Block, *tags: str) -> list[tuple[int, str]]:
    """The values of the first of the tags that is known, without their quotes."""
    values = next((block[tag] for tag in tags if tag in block and block[tag][0][1] not in "?."), [])
    return [(line, word.strip("'\" ")) for line, word in values]


def _numbers(block: Block, tags: list[str]) -> np.ndarray:
    """(rows, tags) numbers, without their uncertainties."""
    for tag in tags:
        if len(block.get(tag, [])) != max(len(block.get(tags[0], [])), 1):
            raise FormatError(None, f"{tag} is missing or incomplete. Add it.")
    columns = [[Line(line, [word.partition("(")[0].strip("'\"")]) for line, word in block[tag]] for tag in tags]
    return np.hstack([table(column, 0, 1) for column in columns])


def _symbol_in(label: str) -> str:
    """The element of a site such as Fe1, FE1, Ow or HW2."""
    return label if element(label) else label[:2] if label[:2].istitle() and element(label[:2]) else label[:1]


def _operations(block: Block) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rotations and translations of fractional coordinates: those listed, or else those of the named space group."""
    listed = _first(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    if listed:
        return [_operation(line, word) for line, word in listed]
    names = _first(block, "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    numbers = _first(block, "_space_group_it_number", "_symmetry_int_tables_number")
    line, name = (names or numbers or [(0, "1")])[0]
    if name.replace(" ", "").upper() in ("1", "P1"):
        return []
    from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError

    try:
        return Spacegroup(int(name) if name.isdecimal() else name).get_symop()
    except SpacegroupError:
        raise FormatError(
            line, f"The space group {name} is not in a standard setting. List its _space_group_symop_operation_xyz."
        ) from None


def _operation(line: int, word: str) -> tuple[np.ndarray, np.ndarray]:
    parts = re.sub(r"\s", "", word.lower()).split(",")
    term = r"([xyz])|(\d+\.?\d*|\.\d+)(?:/([1-9]\d*))?"
    if len(parts) != 3 or not all(re.fullmatch(rf"[+-]?(?:{term})(?:[+-](?:{term}))*", part) for part in parts):
        raise FormatError(line, f"`{word[:40]}` is no symmetry operation. Write it like '-x, y+1/2, z'.")
    rotation, translation = np.zeros((3, 3)), np.zeros(3)
    for row, part in enumerate(parts):
        for sign, axis, numerator, denominator in re.findall(rf"(-?)(?:{term})", part):
            if axis:
                rotation[row, "xyz".index(axis)] += float(f"{sign}1")
            else:
                translation[row] += float(sign + numerator) / int(denominator or 1)
    return rotation, translation


def _expand(atoms: Atoms, operations: list[tuple[np.ndarray, np.ndarray]]) -> Atoms:
    """Every site's distinct images. Different sites are never merged: if they overlap, the user is told."""
    if len(operations) < 2:
        return atoms
    check_size(len(atoms) * len(operations), True, "The CIF file with its symmetry")
    fractions = atoms.get_scaled_positions(wrap=False)
    images = np.stack([fractions @ rotation.T + translation for rotation, translation in operations], axis=1)
    site = np.repeat(np.arange(len(atoms)), len(operations))
    expanded = atoms[site]
    expanded.set_scaled_positions(images.reshape(-1, 3) % 1)
    first, second, _ = find_pairs(Structure(expanded.numbers, expanded.positions, atoms.cell.array), _SAME_SITE)
    return expanded[np.setdiff1d(np.arange(len(site)), second[(first < second) & (site[first] == site[second])])]
