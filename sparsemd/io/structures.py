"""What a calculation starts from: the atoms, checked and given their cell and copies, and the whole settings."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ellpack import Communicator

from ..errors import InputError
from ..geometry.cell import from_parameters
from ..geometry.checks import check_size, checked_structure
from ..protocol.contradictions import without_idle
from ..ranks import root_and_all
from ..settings import MAKE_THE_START, Settings
from ..text import read_bytes
from .description import tell_of
from .formats.atoms import LOG
from .provenance import PHYSICS, noted_info, remove_stamp
from .settings_file import check_each, make_settings
from .stated import completed, tell_of_taken
from .structure_files import read_atoms

_SLOW_TO_BUILD = 100_000  # atoms


def load_input(
    given: Mapping[str, Any], atoms: Atoms | None = None, computed_here: bool = True
) -> tuple[Atoms, Settings]:
    """The atoms to compute, and the `given` settings completed by what the input states.

    The input is the structure file that the settings name, or else `atoms`, which are not changed.
    """
    check_each(given)
    start = make_settings({name: value for name, value in given.items() if name in MAKE_THE_START})
    source = start.structure or "The Atoms object"
    stated = read_structure(start) if atoms is None else atoms
    atoms = stated if atoms is None else stated.copy()
    _give_cell(atoms, start, source)
    copies = math.prod(start.repeat)
    if copies > 1:
        if not atoms.pbc.any():
            raise InputError(f"{source} has no periodic cell to repeat. Give the setting cell, or remove repeat.")
        check_size(copies * len(atoms), True, f"{source} with repeat = {list(start.repeat)}")
    checked_structure(atoms, source)  # before the repeat, so that messages count the atoms as the file does
    settings = completed(given, stated, source)
    remove_stamp(atoms)
    atoms.calc = None
    tell_of(source, atoms, settings.charge, settings.repeat)
    tell_of_taken(given, settings, source)
    if computed_here and copies * len(atoms) > _SLOW_TO_BUILD:
        from ..dynamics.setup import check_room

        check_room(atoms.numbers, copies, settings)
    return atoms.repeat(settings.repeat) if copies > 1 else atoms, settings


def input_on_root(comm: Communicator, load: Callable[[], tuple[Atoms, Settings]]) -> tuple[Atoms | None, Settings]:
    """Rank 0 loads the input and keeps the atoms. Every rank gets the settings, or the refusal."""
    loaded, settings = root_and_all(comm, load, lambda loaded: loaded[1])
    return None if loaded is None else loaded[0], settings


def with_stated(given: Mapping[str, Any], change: Mapping[str, Any]) -> dict[str, Any]:
    """A `change` to the `given` settings, with the charge and the physics that the input then leads to.

    Another `repeat` or `structure` brings another charge, and another `model` leaves the old one's settings behind.
    """
    if not change.keys() & {*PHYSICS, *MAKE_THE_START}:
        return dict(change)
    values = without_idle({**given, **change}) | dict(change)
    settings = load_input(values, computed_here=False)[1]
    return settings.model_dump(include={"charge", *PHYSICS} - given.keys()) | dict(change)


def load_atoms(settings: Settings, computed_here: bool = True) -> Atoms:
    """The atoms alone, for settings that are complete."""
    return load_input(settings.model_dump(), None, computed_here)[0]


def read_structure(settings: Settings) -> Atoms:
    """The atoms of the structure file as it has them, with all that it states."""
    if settings.structure is None:
        raise InputError('No structure is given. Name its file in the settings, as in structure = "water.xyz".')
    units = settings.velocity_unit, settings.length_unit
    atoms = read_atoms(settings.structure, settings.elements or (), *units, cell_given=settings.cell is not None)
    if (path := Path(os.path.expanduser(settings.structure))).is_file():  # a pipe can be read only once
        atoms.info = noted_info(read_bytes(path, text_only=True)) | atoms.info
    return atoms


def _give_cell(atoms: Atoms, settings: Settings, source: str) -> None:
    if (cell := settings.cell) is None:
        return
    if atoms.pbc.any():
        LOG.info(f"The setting cell replaces the cell of {source}. The atoms are not moved.")
    try:
        six = cell if len(cell) == 6 else (*(cell * 3)[:3], 90, 90, 90)
        atoms.cell, atoms.pbc = np.reshape(cell, (3, 3)) if len(cell) == 9 else from_parameters(six), True
    except InputError as error:
        raise InputError(f"The setting cell: {error}") from None
