"""The physics that made a structure travels with it: as a stamp in ASE's `info`, or as a note in a file's comments."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np

from ..geometry.fixed import Fixed
from ..model.sets import store
from ..settings import BUILT_IN_MODELS
from ..text import to_number

if TYPE_CHECKING:
    from ase import Atoms

PREFIX = "sparsemd_"  # of the keys in ASE's `info`, and in the comment line of extended XYZ
CHECKSUM = f"{PREFIX}checksum"
FORMULA = f"{PREFIX}formula"  # of the atoms that a note was written for
_TABLES = ("max_angular_momentum", "hubbard_derivatives", "spin_constants", "dispersion_parameters")
OF_THE_MODEL = ("basis", "third_order", "damping_exponent", "shell_resolved", *_TABLES)  # of no use with another
PHYSICS = ("model", "electronic_temperature", "spin", "dispersion", *OF_THE_MODEL)
ANY_CONSTRAINT = ("traj", "json", "db")  # the formats that hold all of ASE's
_LOG = logging.getLogger("sparsemd")
_PATHS = ("structure", "model", "basis")
_ENTRY = re.compile(rf'({PREFIX}\w+)="([^"\n]*)"'.encode())


def short_checksum(checksum: str) -> str:
    return f"sha256-{checksum[:12]}"


def stamp(settings: Mapping[str, Any], checksum: str = "") -> dict[str, Any]:
    """The entries of `info` for a structure that these settings have made."""
    info: dict[str, Any] = {"charge": float(settings["charge"])} if settings.get("charge") else {}
    info |= {PREFIX + name: _word(settings[name]) for name in PHYSICS if settings.get(name) not in (None, {})}
    return info | ({CHECKSUM: short_checksum(checksum)} if checksum else {})


def _word(value: Any) -> str:
    """A value as its flag takes it, with all its digits. What a comment line cannot hold of a path is escaped."""
    if isinstance(value, dict):
        return " ".join(f"{key}={_word(each)}" for key, each in sorted(value.items()))
    if isinstance(value, list | tuple):
        return ",".join(map(_word, value))
    if isinstance(value, str):
        return quote(value, safe="/+*()", errors="surrogateescape")
    return str(value).lower().removesuffix(".0")


def stamped_settings(info: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a stamp, still unchecked. ASE's reader may have turned its words into numbers and truths."""
    words = {name: str(info[PREFIX + name]) for name in PHYSICS if PREFIX + name in info}
    return {name: _value(name, word) for name, word in words.items()}


def _value(name: str, word: str) -> Any:
    if name not in _TABLES:
        return unquote(word, errors="surrogateescape")
    _, *parts = re.split(r"(\w+)=", word)
    rows = [part.replace(",", " ").split() for part in parts[1::2]]
    return {key: row[0] if len(row) == 1 else row for key, row in zip(parts[::2], rows, strict=True)}


def remove_stamp(atoms: Atoms) -> None:
    """And whatever else states a charge or a spin."""
    stated = {"charge", "multiplicity", *filter(is_stamp, atoms.info)}
    atoms.info = {key: value for key, value in atoms.info.items() if key not in stated}
    atoms.set_array("initial_charges", None)


def is_stamp(key: Any) -> bool:
    return str(key).startswith(PREFIX)


def note_of(atoms: Atoms) -> list[str]:
    """The charge and the stamp as entries for a comment, in a format that has no other place for them.

    Other programs copy comments, also in part, and to other atoms. So the formula closes the note.
    """
    entries = {f"{PREFIX}charge": _word(atoms.info["charge"])} if atoms.info.get("charge") else {}
    entries |= {key: value for key, value in atoms.info.items() if is_stamp(key) and key != FORMULA}
    if not entries:
        return []
    entries[FORMULA] = atoms.get_chemical_formula()
    return [f'{key}="{value}"' for key, value in entries.items()]


def noted_info(data: bytes) -> dict[str, Any]:
    """The entries of `info` that a whole note in a file's `data` stands for."""
    info: dict[str, Any] = {key.decode(): value.decode(errors="replace") for key, value in _ENTRY.findall(data)}
    if (charge := info.pop(f"{PREFIX}charge", None)) is not None:
        info["charge"] = to_number(charge)
    return info if FORMULA in info else {}


def absolute_paths(values: Mapping[str, Any]) -> dict[str, str]:
    """Those settings that name a file or folder, with paths that hold in any working directory."""
    paths = {name: os.path.expanduser(values[name]) for name in _PATHS if values.get(name)}
    if "model" in paths and (paths["model"] in BUILT_IN_MODELS or store.is_name(paths["model"])):
        del paths["model"]
    return {name: os.path.realpath(path) for name, path in paths.items() if os.path.exists(path)}


def moved_paths(values: Mapping[str, Any], old: Path, new: Path) -> dict[str, str]:
    """The new paths of whatever came along when a run file moved from the folder `old` to `new`."""
    paths = {name: values[name] for name in _PATHS if os.path.isabs(values[name] or "")}
    return absolute_paths({name: os.path.normpath(new / os.path.relpath(path, old)) for name, path in paths.items()})


def held_constraints(format_name: str, fixed: Fixed, cell: np.ndarray | None) -> list[Any]:
    """ASE's constraints as a file of this format holds them; none if it cannot."""
    found = fixed.constraints(cell if format_name == "vasp" else None)
    along_axes = all(type(one).__name__ in ("FixAtoms", "FixCartesian", "FixScaled") for one in found)
    return found if format_name in ANY_CONSTRAINT or (along_axes and format_name in ("extxyz", "vasp")) else []


def constraints_for(format_name: str, fixed: Fixed, cell: np.ndarray | None) -> list[Any]:
    """The same for an export, which leaves the run file to go on from."""
    if not (found := held_constraints(format_name, fixed, cell)):
        _LOG.warning(f"The format {format_name} cannot hold these fixed atoms. To go on with them, use the run file.")
    return found
