"""The atoms that a calculation starts from: read, checked, and given their cell and copies."""

from __future__ import annotations

import math

import numpy as np
from ase import Atoms

from ..errors import InputError
from ..geometry.cell import from_parameters
from ..geometry.checks import check_size, checked_structure
from ..settings import Settings
from .description import tell_of
from .formats.atoms import LOG
from .provenance import warn_of_changes
from .structure_files import read_atoms

_SLOW_TO_BUILD = 100_000  # atoms


def load_atoms(settings: Settings, computed_here: bool = True) -> Atoms:
    """The checked atoms that the settings describe: the structure file, with `cell` and `repeat` applied."""
    if settings.structure is None:
        raise InputError('No structure is given. Name its file in the settings, as in structure = "water.xyz".')
    atoms = read_atoms(settings.structure, settings.elements or (), settings.velocity_unit, settings.length_unit)
    return prepared(atoms, settings, settings.structure, computed_here)


def prepared(atoms: Atoms, settings: Settings, source: str, computed_here: bool = True) -> Atoms:
    """`atoms`, which may be changed, checked and with `cell` and `repeat` applied. Messages call them `source`."""
    if (cell := settings.cell) is not None:
        if atoms.pbc.any():
            LOG.info(f"The setting cell replaces the cell of {source}. The atoms are not moved.")
        try:
            six = cell if len(cell) == 6 else (*(cell * 3)[:3], 90, 90, 90)
            atoms.cell, atoms.pbc = np.reshape(cell, (3, 3)) if len(cell) == 9 else from_parameters(six), True
        except InputError as error:
            raise InputError(f"The setting cell: {error}") from None
    copies = math.prod(settings.repeat)
    if copies > 1:
        if not atoms.pbc.any():
            raise InputError(f"{source} has no periodic cell to repeat. Give the setting cell, or remove repeat.")
        check_size(copies * len(atoms), True, f"{source} with repeat = {list(settings.repeat)}")
    checked_structure(atoms, source)  # before the repeat, so that messages count the atoms as the file does
    tell_of(source, atoms, settings.charge, settings.repeat)
    warn_of_changes(atoms, settings, source)
    if computed_here and copies * len(atoms) > _SLOW_TO_BUILD:
        from ..dynamics.setup import check_room

        check_room(atoms.numbers, copies, settings)
    return atoms.repeat(settings.repeat) if copies > 1 else atoms
