"""`sparsemd build`: a box of liquid."""

from __future__ import annotations

import argparse
import difflib
import logging
import math
import os
import re
from typing import Any

from ase import Atoms
from ase.data import chemical_symbols

from ..errors import InputError
from ..geometry.builder import REACTIVE_SHARE, Component, build_box
from ..geometry.molecules import DENSITIES
from ..io.description import formula, tell_of
from ..io.outputs import check_output
from ..io.settings_file import check_each, make_settings
from ..io.stated import stated_charge
from ..io.structure_output import check_holds, output_format, write_atoms
from ..io.structures import read_structure
from ..units import GRAMS_PER_CM3
from .options import add_json, add_settings, given_settings, print_json

_ION = re.compile(
    r"(?P<element>[A-Z][a-z]?)((?P<signs>\++|-+)|(?P<before>[1-9])(?P<last>[-+])|(?P<first>[-+])(?P<after>[1-9]))?"
)
_FORM_MOLECULES = ("H", "C", "N", "O", "F", "Cl", "Br", "I")  # as in H2+, N3- and O2-


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s MOLECULE [MOLECULE ...] --molecules N [N ...] --output FILE [options]"
    kinds = f"{', '.join(DENSITIES)}, an element, an ion such as Na+ or Mg2+, or a molecule's file"
    add("kinds", metavar="MOLECULE", nargs="+", help=kinds)
    add("--molecules", metavar="N", nargs="+", required=True, help="how many of each")
    add("--output", metavar="FILE", required=True, help="its ending chooses the format, such as box.xyz")
    add("--density", metavar="X", type=float, help="g/cm³ (default: the liquid's; estimated for a molecule's file)")
    add("--seed", metavar="N", type=int, default=0, help="the same seed gives the same box (default: 0)")
    add(
        "--reactive",
        metavar="SHARE",
        type=float,
        nargs="?",
        const=REACTIVE_SHARE,
        default=0.0,
        help=f"make a reactive mixture: this share of the atoms swap places (without a value: {REACTIVE_SHARE})",
    )
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add_json(parser)
    add_settings(parser, ["elements", "length_unit"])


def execute(arguments: argparse.Namespace) -> int:
    counts = _counts(arguments)
    if arguments.density is not None and not 0 < arguments.density < math.inf:
        raise InputError(f"--density cannot be {arguments.density:g}. Give a positive number, in g/cm³.")
    if not 0 <= arguments.reactive <= 1:
        raise InputError(f"--reactive cannot be {arguments.reactive:g}. Give a share of the atoms, from 0 to 1.")
    if arguments.seed < 0:
        raise InputError(f"--seed cannot be {arguments.seed}. Give an integer from 0 up.")
    check_output(arguments.output, arguments.overwrite, arguments.kinds)
    output_format(arguments.output)
    check_each(given := given_settings(arguments))
    components = [_component(kind, given) for kind in arguments.kinds]

    atoms = build_box(components, counts, arguments.density, arguments.seed, arguments.reactive)
    check_holds(arguments.output, atoms)
    write_atoms(arguments.output, atoms)
    charge = atoms.info.get("charge", 0.0)
    density, edge = GRAMS_PER_CM3 * atoms.get_masses().sum() / atoms.get_volume(), atoms.cell[0, 0]
    if arguments.density is None and any(kind.lower() not in DENSITIES for kind in arguments.kinds):
        logging.getLogger("sparsemd").warning("The density is a guess from the atoms' sizes. Give --density to set it.")
    if arguments.json:
        size = {"atoms": len(atoms), "molecules": counts, "density": density, "edge": edge}
        print_json({"output": arguments.output, **size, "charge": charge, "seed": arguments.seed})
    else:
        box = f"{len(atoms):,} atoms in a cube of {edge:.3f} Å, at {density:.3f} g/cm³"
        print(f"Wrote {arguments.output}: {formula(atoms)}, {box}{f', with the charge {charge:g}' * bool(charge)}.")
    return 0


def _counts(arguments: argparse.Namespace) -> list[int]:
    words = " ".join(arguments.molecules).replace(",", " ").split()
    if len(words) != len(arguments.kinds) or not all(
        word.isdecimal() and len(word) < 19 and int(word) for word in words
    ):
        raise InputError(
            f"--molecules cannot be {' '.join(words)}. Give one positive integer for each kind of molecule: "
            f"{', '.join(arguments.kinds)}."
        )
    return [int(word) for word in words]


def _component(kind: str, given: dict[str, Any]) -> Component:
    if kind.lower() in DENSITIES:
        return Component.named(kind.lower())
    if not os.path.exists(os.path.expanduser(kind)):
        return _ion(kind)
    atoms = read_structure(make_settings(given | {"structure": kind}))
    charge = stated_charge(atoms, kind, "Give it as an XYZ file with the total in its comment, as in charge=-1.")
    component = Component.from_atoms(atoms, kind, charge)
    tell_of(kind, atoms, charge or None)
    return component


def _ion(name: str) -> Component:
    """A single atom, such as Ar, Na+, Mg++, Mg2+ or Mg+2."""
    ion = _ION.fullmatch(name)
    if ion is None or ion["element"] not in chemical_symbols[1:]:
        hint = "".join(f" Did you mean {one}?" for one in difflib.get_close_matches(name.lower(), DENSITIES, 1))
        raise InputError(f"{name} is no file, element or ion, and none of the molecules {', '.join(DENSITIES)}.{hint}")
    element, signs = ion["element"], ion["signs"] or ion["last"] or ion["first"] or ""
    if ion["before"] and element in _FORM_MOLECULES:
        raise InputError(f"{name} can mean one atom or several. Write {element}{signs}{ion['before']}, or give a file.")
    size = int(ion["before"] or ion["after"] or len(signs))
    return Component.from_atoms(Atoms(element), name, float(-size if "-" in signs else size))
