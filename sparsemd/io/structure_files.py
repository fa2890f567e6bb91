"""A structure file's format, and the atoms that it holds."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from ..errors import InputError
from ..text import decode, plain_name, read_bytes
from .formats.atoms import LOG, Maker
from .formats.lines import FormatError
from .run_input import read_run

_NUMBER = r"[ \t]*+[-+]?[\d.][-+\d.ed]*+"
# The reader's module: ASE's name for the format, the file names that mean it, and how its text looks
FORMATS = {
    "xyz": ("extxyz", r".*\.(ext)?xyz", rf"\A\s*\d+[ \t]*\n.*\n[ \t]*\w+([ \t]{_NUMBER}){{3}}"),
    "latte": ("", r"inputblock\.dat", rf"\A\s*(iter.*\n\s*)?-?\d+[ \t]*\n(({_NUMBER}){{3}}[ \t]*\n){{3}}[ \t]*[a-z]"),
    "gen": ("gen", r".*\.gen", r"\A(\s*+#.*\n)*\s*\d+[ \t]+[csf][ \t]*\n"),
    "gro": ("gromacs", r".*\.gro", r"\A.*\n *\d+ *\n[ \d]{5}.{10}[ \d]{5}.{4}\."),
    "pdb": ("proteindatabank", r".*\.(pdb|ent)", r"^(ATOM  |HETATM)[ \d]{5,6} "),
    "cif": ("cif", r".*\.(mm)?cif", r"^[ \t]*_(cell.length_a|atom_site.\w+)\s"),
    "dump": ("lammps-dump-text", r".*\.lammps(trj|dump)", r"^ITEM:\s+TIMESTEP"),
    "lammps": ("lammps-data", r".*\.(lmp|lammps-data)", r"^[-+\d. \te]+(xlo[ \t]+xhi|avec)\b"),
    "poscar": (
        "vasp",
        r".*\.(vasp|poscar)|[^.]*(poscar|contcar)[^.]*",
        rf"\A.*\n{_NUMBER}.*\n({_NUMBER}.*\n){{3}}(.*\n){{1,3}}[ \t]*(dir|cart)\w*[ \t]*$",
    ),
}
_GUESSED_BY_ASE = ("gromos", "lammps-dump-binary")  # their readers take CA for calcium, and type 2 for helium


def read_atoms(
    path: str | os.PathLike[str],
    elements: tuple[str, ...] = (),
    velocity_unit: str | None = None,
    length_unit: str | None = None,
) -> Atoms:
    """The last frame of a structure file or a run file, with its velocities, masses, moments and constraints."""
    path = Path(os.path.expanduser(path))
    data = read_bytes(path, text_only=True)
    text = None if "\0" in decode(data[:4096]) else decode(data)
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty. Give a file that holds a structure.")
    looks = (name for name, (_, _, look) in FORMATS.items() if text and re.search(look, text[:20_000], re.I | re.M))
    reader = None if data.startswith(b"\x89HDF") else named_format(path) or next(looks, None)
    if reader is None:
        if elements or velocity_unit:
            LOG.warning(f"{path} states its elements and units, so elements and velocity_unit are not used.")
        return read_run(path) if data.startswith(b"\x89HDF") else _read_with_ase(path, text)
    if text is None:
        raise InputError(f"{path} is not a text file. If it is compressed, end its name in .gz, .bz2 or .xz.")
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused later
            atoms = importlib.import_module(f".formats.{reader}", __package__).read(
                text, Maker(elements, velocity_unit)
            )
    except (FormatError, InputError) as error:
        line = getattr(error, "line", None)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None
    return atoms if atoms.numbers.all() else atoms[atoms.numbers > 0]


def named_format(path: Path) -> str | None:
    return next((name for name, entry in FORMATS.items() if re.fullmatch(entry[1], plain_name(path), re.I)), None)


def _read_with_ase(path: Path, text: str | None) -> Atoms:
    """Any other format. ASE gets text as a copy in plain UTF-8, and the file itself if it needs its neighbours."""
    import ase.io

    for line in re.findall(r"(?m)^[ \t\d]+$", (text or "")[:20_000]):  # ASE would set out to read as many atoms
        if any(len(word) > max(6, len(str(len(text or "")))) for word in line.split()):
            raise InputError(f"{path} states a count in `{line.strip()[:40]}` that it cannot hold. Correct it.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        candidates = [path.absolute()]
        if text is not None:
            candidates.insert(0, Path(folder) / plain_name(path))
            candidates[0].write_text(text, "utf-8")
        for candidate in candidates:
            with contextlib.suppress(Exception):  # ASE's readers raise anything, and it seldom tells the cause
                if ase.io.formats.filetype(str(candidate)) not in _GUESSED_BY_ASE:
                    atoms = ase.io.read(candidate, parallel=False, do_not_split_by_at_sign=True)
                    assert isinstance(atoms, Atoms)
                    atoms.calc = None
                    return atoms
    raise InputError(
        f"{path} is not a structure in a format that can be read, or it is damaged. Give it the ending of its format, "
        "or convert it to .xyz, .vasp, .gen, .pdb, .gro, .cif, .lmp or .lammpstrj."
    )
