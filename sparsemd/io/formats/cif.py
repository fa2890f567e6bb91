"""Crystallographic information files, mmCIF too, read by gemmi. Of several blocks or models, the last is read."""

import itertools
import re

import gemmi
import numpy as np
from ase import Atoms

from ...elements import number_of, symbol
from ...geometry.cell import from_parameters
from ...geometry.checks import check_size
from .atoms import LOG, Maker, set_cell, sum_formal_charges
from .bonds import check_hydrogen
from .lines import FormatError, Line, split_lines, table
from .names import LIGHT, TWO_WAY

MOST_OPERATIONS = 1536  # eight times those of the largest space group
_ROUNDING = 0.03  # of the counts in a formula
_OPTIONAL = ("?occupancy", "?type_symbol", "?label", "?pdbx_pdb_model_num", "?pdbx_formal_charge")
_CELL = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]


def read(text: str, maker: Maker) -> Atoms:
    text = text.encode("ascii", "replace").decode()
    text = re.sub(r"(?m)^[ \t]*_atom_site\S+|^[ \t]*_\w+\.", lambda tag: tag[0].lower().replace(".", "_"), text)
    try:
        document = gemmi.cif.read_string(text if re.search(r"(?im)^[ \t]*data_", text) else f"data_ {text}", 0)
        for block, kind in itertools.product(reversed(list(document)), ("fract", "cartn")):
            if block.find("_atom_site_", [f"{kind}_{axis}" for axis in "xyz"]):
                return _read_block(block, kind, text.split("\n"), maker)
    except (RuntimeError, ValueError) as error:
        line, cause = re.findall(r"(?s)^(?:\w+:(\d+)\S* )?(.*)", str(error))[0]
        raise FormatError(int(line or 0), f"This is not valid CIF ({cause[:200]}). Correct it.") from None
    raise FormatError(None, "The file lists no atoms. It needs a loop with _atom_site_fract_x, _y and _z.")


def _read_block(block: gemmi.cif.Block, kind: str, raw: list[str], maker: Maker) -> Atoms:
    sites = block.find("_atom_site_", [*(f"{kind}_{axis}" for axis in "xyz"), *_OPTIONAL])
    start = getattr(block.find_loop_item(f"_atom_site_{kind}_x"), "line_number", 0)
    places = [line.number for line in split_lines(raw[start:], start + 1, "#") if start and line.words[0][0] != "_"]
    columns = [map(_plain, sites.column(at)) if sites.has_column(at) else [""] * len(sites) for at in range(8)]
    rows = [Line(place, words) for place, *words in zip(places + [start] * len(sites), *columns, strict=False)]
    rows = [row for row in rows if row.words[6] == rows[-1].words[6]]
    for row in (row for row in rows if row.words[3] and abs(table([row], 3, 1)[0, 0] - 1) > 0.01):
        raise FormatError(row.number, f"The site has the occupancy {row.words[3]}. Choose whole atoms, each with 1.")
    formula = _plain(block.find_value("_chemical_formula_sum") or "")
    stated = _counts_in(formula)
    labels = [symbol(row.words[4]) or _element_in(row.words[4] or row.words[5], stated) for row in rows]
    atoms = maker.atoms(rows, table(rows, 0, 3), labels, [row.words[4] or row.words[5] for row in rows])
    atoms.set_initial_charges(table([Line(row.number, [row.words[7] or "0"]) for row in rows], 0, 1)[:, 0])
    as_labelled = atoms.numbers.tolist() == [number_of(label) for label in labels]
    values = [_plain(block.find_value(tag) or "") for tag in _CELL]
    if kind == "fract" or not all(re.fullmatch(r"(1\.?0*)?", value) for value in values[:3]):
        if "" in values or "generate" in block.find_values("_struct_ncs_oper_code"):
            raise FormatError(None, f"The cell is incomplete. It needs {', '.join(_CELL)}, and all its molecules.")
        from_parameters(table([Line(0, values)], 0, 6)[0])
        atoms = _with_symmetry(atoms, gemmi.make_small_structure_from_block(block), kind == "fract")
    if stated and as_labelled:
        _check_formula(atoms, stated, block)
    _check_listed_hydrogen(atoms, block)
    check_hydrogen(atoms)
    sum_formal_charges(atoms)
    return atoms


def _counts_in(formula: str) -> dict[str, float]:
    """By element. It is empty if the formula has groups with factors, or words that are no elements."""
    counts: dict[str, float] = {}
    words = re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", formula)
    if re.search(r"[)\]] ?\d|(^|[\s,])\d[\d.]* ?[(A-Z]", formula) or not all(number_of(name) for name, _ in words):
        return counts
    for name, count in words:
        counts[name] = counts.get(name, 0) + float(count or 1)
    return {name: count for name, count in counts.items() if count}


def _check_formula(atoms: Atoms, stated: dict[str, float], block: gemmi.cif.Block) -> None:
    """The sites must give a multiple of the formula; and Z times it, if the file has lost its symmetry."""
    expected = np.bincount([number_of(name) for name in stated], list(stated.values()), atoms.numbers.max() + 1)
    units = len(atoms) / expected.sum()
    formula = _plain(block.find_value("_chemical_formula_sum"))
    problem = f"The file states the formula {formula[:100]}, but its sites give {atoms.symbols.formula:hill}"
    if abs(np.bincount(atoms.numbers, minlength=len(expected)) / units - expected).max() > _ROUNDING:
        raise FormatError(None, f"{problem}. Add the missing atoms, or correct _chemical_formula_sum.")
    crystal = gemmi.make_small_structure_from_block(block)
    symmetry = crystal.symops or crystal.spacegroup_hm or crystal.spacegroup_hall or crystal.spacegroup_number
    stated_units = gemmi.cif.as_number(block.find_value("_cell_formula_units_Z") or "?")
    if not symmetry and stated_units > 1.01 * units:
        raise FormatError(None, f"{problem}, and not Z = {stated_units:g} times it. Add the space group.")


def _check_listed_hydrogen(atoms: Atoms, block: gemmi.cif.Block) -> None:
    """Hydrogen that was not located may be counted with the atom that carries it, and mmCIF names its water."""
    attached = any(gemmi.cif.as_number(word) > 0 for word in block.find_values("_atom_site_attached_hydrogens"))
    water = "HOH" in block.find_values("_atom_site_label_comp_id")
    if (attached or water) and 1 not in atoms.numbers:
        raise FormatError(None, "The file states water or attached hydrogen, but has no site of hydrogen. Add them.")


def _plain(word: str) -> str:
    """Without quotes and a number's uncertainty; "" if unknown."""
    return re.sub(r"(?<=[\d.])\(\d*\)$", "", gemmi.cif.as_string(word)) if word[-1:] in "?.)'\"" else word


def _element_in(label: str, formula: dict[str, float]) -> str:
    """Of a site such as Fe1, FE1, SiT, Ow, HW2 or Wat. The formula decides whether CA is carbon or calcium."""
    letters = re.split(r"[^A-Za-z]", label)[0]
    one, two = symbol(letters[:1]), symbol(letters[:2]) if letters[1:] else ""
    if letters[:3].upper() == "WAT" or one and two and (one in formula) != (two in formula):
        return "O" if letters[:3].upper() == "WAT" else one if one in formula else two
    if two:
        return two if letters[:2].istitle() or two.upper() not in TWO_WAY else ""
    return one if len(letters) == 1 and one != "T" or one in formula or one in LIGHT else ""


def _with_symmetry(atoms: Atoms, crystal: gemmi.SmallStructure, fractional: bool) -> Atoms:
    """That of the listed operations, or else of the Hall symbol, the name or the number."""
    if len(listed := dict.fromkeys(gemmi.Op(each).wrap().triplet() for each in crystal.symops)) > MOST_OPERATIONS:
        raise FormatError(None, f"The file has over {MOST_OPERATIONS} symmetry operations. Give a smaller cell.")
    crystal.symops, name = list(listed), crystal.spacegroup_hm.strip() or str(crystal.spacegroup_number or 1)
    crystal.determine_and_set_spacegroup("S." if listed else "H.2N")
    group, cure = crystal.spacegroup, "List all operations under _space_group_symop_operation_xyz."
    if len(crystal.cell.images) + 1 != len(listed) if listed else not (group or crystal.cell.images or name == "1"):
        raise FormatError(None, f"The space group {name} is unknown, or its operations are no group. {cure}")
    if group and not crystal.cell.is_compatible_with_spacegroup(group, 0.01 * crystal.cell.volume ** (2 / 3)):
        raise FormatError(None, f"The space group {group.xhm()} does not fit the cell's lengths and angles. {cure}")
    whole = filled(atoms.copy(), crystal.cell, fractional)
    if group and group.ext == "2" and not (listed or crystal.spacegroup_hall or ":" in name):
        crystal.determine_and_set_spacegroup("1")
        other, cure = filled(atoms, crystal.cell, fractional), f"Write `{group.hm} :1` or `{group.hm} :2`."
        if len(other) == len(whole) or len(atoms) > 1:  # a lone site tells it, by lying on a special place
            raise FormatError(None, f"The space group {name} has two origins, and the file names none. {cure}")
        whole = min(whole, other, key=len)
        LOG.info(f"The space group {name} has two origins. Taking that on whose special position the site lies.")
    return whole


def filled(atoms: Atoms, cell: gemmi.UnitCell, fractional: bool = False) -> Atoms:
    """Periodic, with every site's distinct images. Different sites are never merged: an overlap is refused later."""
    set_cell(atoms, np.array(cell.orth.mat.tolist()).T, fractional)
    if not cell.images:
        return atoms
    check_size(len(atoms) * (len(cell.images) + 1), True, "With its symmetry, it")
    crystal, site = gemmi.SmallStructure(), gemmi.SmallStructure.Site()
    crystal.cell = cell
    for index, place in enumerate(atoms.get_scaled_positions(wrap=False) + cell.frac.vec.tolist()):
        site.label, site.fract = str(index), gemmi.Fractional(*place)
        crystal.add_site(site)
    sites = crystal.get_all_unit_cell_sites()
    whole = atoms[[int(site.label) for site in sites]]
    whole.set_scaled_positions(np.reshape([site.fract.tolist() for site in sites], (-1, 3)) % 1)
    LOG.info(f"The file's symmetry makes {len(whole):,} atoms of its {len(atoms):,} sites.")
    return whole
