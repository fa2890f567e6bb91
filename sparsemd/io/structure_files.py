"""A structure file's format, and the atoms that it holds. A format is offered only if it is read whole."""

from __future__ import annotations

import importlib
import os
import re
from pathlib import Path

import numpy as np
from ase import Atoms

from ..errors import InputError
from ..text import decode, plain_name, read_bytes
from .formats.ase_files import ase_format, read_ase_file
from .formats.atoms import LENGTH_UNIT, LENGTH_UNITS, Maker, rescale
from .formats.bonds import check_length_unit
from .formats.lines import FormatError
from .run_input import read_run

_NUMBER = r"[ \t]*+[-+]?[\d.][-+\d.ed]*+"
_PARAGRAPH = r"(?:[ \t]*+\S.*+\n)++[ \t]*+\n"
# The reader's module: ASE's name for the format, the file names that mean it, and how its text looks
FORMATS = {
    "xyz": ("extxyz", r".*\.(ext)?xyz", rf"\A\s*\d+[ \t]*\n.*\n[ \t]*\w+([ \t]{_NUMBER}){{3}}"),
    "latte": ("", r"inputblock\.dat", rf"\A\s*(iter.*\n\s*)?-?\d+[ \t]*\n(({_NUMBER}){{3}}[ \t]*\n){{3}}[ \t]*[a-z]"),
    "gen": ("gen", r".*\.gen", r"\A(\s*+#.*\n)*\s*\d+[ \t]+[csf][ \t]*\n"),
    "gro": ("gromacs", r".*\.gro", r"\A.*\n *\d+ *\n[ \d]{5}.{10}[ \d]{5}.{4}\."),
    "sdf": ("sdf", r".*\.sdf", r"\A(.*\n){3}.*V[23]000|^M  END"),
    "turbomole": ("turbomole", r"coord|.*\.(coord|tmol)", r"^[ \t]*\$coord\b"),
    "espresso": ("espresso-in", r".*\.pwi", r"^[ \t]*&system\b"),
    "aims": ("aims", r"geometry\.in(\.next_step)?", rf"^[ \t]*atom(_frac)?([ \t]{_NUMBER}){{3}}[ \t]+[a-z]"),
    "gaussian": ("gaussian-in", r".*\.(gjf|com)", rf"\A(\s*+[%!].*\n)*+\s*#(?:{_PARAGRAPH}){{2}}\s*[-+]?\d+[ ,\t]+\d"),
    "pdb": ("proteindatabank", r".*\.(pdb|ent)", r"^(ATOM  |HETATM)[ \d]{5,6} "),
    "pqr": ("", r".*\.(pqr|pdbqt)", r"(?!)"),
    "cif": ("cif", r".*\.(mm)?cif", r"^[ \t]*_(cell.length_a|atom_site.\w+)\s"),
    "dump": ("lammps-dump-text", r".*\.lammps(trj|dump)", r"^ITEM:\s+TIMESTEP"),
    "lammps": ("lammps-data", r".*\.(lmp|lammps-data)", r"^[-+\d. \te]+(xlo[ \t]+xhi|avec)\b"),
    "xsf": ("xsf", r".*\.a?xsf", r"^[ \t]*PRIMCOORD\b|\A(\s*+#.*\n)*\s*ATOMS[ \t]*\n"),
    "xdatcar": ("vasp-xdatcar", r"[^.]*xdatcar[^.]*", r"\A(.*\n){7}[ \t]*Direct\s+configuration"),
    "poscar": (
        "vasp",
        r".*\.(vasp|poscar)|[^.]*(poscar|contcar)[^.]*",
        rf"\A.*\n{_NUMBER}.*\n({_NUMBER}.*\n){{3}}(.*\n){{1,3}}[ \t]*(dir|cart)\w*[ \t]*$",
    ),
}
_FOUND_IN_ANY_UNIT = ("xyz", "latte", "gen", "dump", "lammps", "poscar", "turbomole")


def read_atoms(
    path: str | os.PathLike[str],
    elements: tuple[str, ...] = (),
    velocity_unit: str | None = None,
    length_unit: str | None = None,
    cell_given: bool = False,
) -> Atoms:
    """The last frame of a structure file or a run file, with its velocities, masses, moments and constraints.

    `info` has the "charge" and the "multiplicity" if the file states them. The charge is NaN if the file speaks of
    one without telling it. A file that does so of its cell is refused, unless the caller has a cell to give it.
    """
    path = Path(os.path.expanduser(path))
    data = read_bytes(path, text_only=True)
    is_run = data.startswith(b"\x89HDF")
    kind = ase_format(data)
    if is_run or kind:
        given = {"elements": elements, "velocity_unit": velocity_unit, "length_unit": length_unit}
        if name := next(filter(given.get, given), None):
            raise InputError(f"{path} states its elements and units, so {name} does not apply. Remove that setting.")
        return read_run(path) if is_run else read_ase_file(path, kind)
    text = None if "\0" in decode(data[:4096]) else decode(data)
    reader = _reader(path, text)
    if text is None:
        raise InputError(f"{path} is not a text file. If it is compressed, end its name in .gz, .bz2 or .xz.")
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused later
            return _read_text(reader, text, Maker(elements, velocity_unit, length_unit, cell_given))
    except (FormatError, InputError) as error:
        line = getattr(error, "line", None)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None


def named_format(path: Path) -> str | None:
    return next((name for name, entry in FORMATS.items() if re.fullmatch(entry[1], plain_name(path), re.I)), None)


def _reader(path: Path, text: str | None) -> str:
    """The one that the file's name tells, or else its contents."""
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty. Give a file that holds a structure.")
    looks = (name for name, (_, _, look) in FORMATS.items() if text and re.search(look, text[:20_000], re.I | re.M))
    if reader := named_format(path) or next(looks, None):
        return reader
    raise InputError(
        f"{path} is not a structure in a format that can be read whole, or it is damaged. Give it the ending of its "
        "format, or convert it to .xyz, .vasp, .gen, .pdb, .gro, .cif, .sdf or .lmp with the program that wrote it. "
        "Other converters may drop its charge, cell, symmetry, velocities or fixed atoms."
    )


def _read_text(reader: str, text: str, maker: Maker) -> Atoms:
    atoms = importlib.import_module(f".formats.{reader}", __package__).read(text, maker)
    stated_unit = atoms.info.pop(LENGTH_UNIT, None)
    if not atoms.numbers.all():
        atoms = atoms[atoms.numbers > 0]
    if maker.length_unit:
        rescale(atoms, LENGTH_UNITS[maker.length_unit] / LENGTH_UNITS[stated_unit or "angstrom"])
    elif reader in _FOUND_IN_ANY_UNIT and stated_unit != "angstrom":
        check_length_unit(atoms, stated_unit or "angstrom")
    return atoms
