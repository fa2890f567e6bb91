"""Structure files out: in the shape that other programs expect, and what a format would lose."""

from __future__ import annotations

import contextlib
import copy
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from ..errors import InputError
from ..geometry.fixed import Fixed
from ..geometry.structure import RUN_CHARGES
from ..text import open_packed, plain_name
from ..units import ASE_VELOCITY, VELOCITY_UNITS
from .outputs import replacing
from .provenance import ANY_CONSTRAINT, held_constraints, note_of
from .structure_files import FORMATS, named_format

_LOG = logging.getLogger("sparsemd")
_UPRIGHT = ("lammps-data", "proteindatabank", "cif", "gromacs")  # these know only cells with a along x, b in xy
# The formats that take the charge and the stamp as a note: its place, and how each of its lines begins
_NOTES = {
    "vasp": ("title", ""),
    "gromacs": ("title", ""),
    "lammps-data": ("below the title", "# "),
    "proteindatabank": ("top", "REMARK   1 "),
    "cif": ("top", "# "),
    "gen": ("end", "# "),
}
_VACUUM = 15.0  # Å on each side of a cluster, in a format that must have a box


def output_format(path: str | os.PathLike[str]) -> str:
    """ASE's name for the format that a file of this name is written in. Call it before the work."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    path = Path(path)
    ours, name = "lammps" if plain_name(path).lower().endswith(".data") else named_format(path), ""
    with contextlib.suppress(UnknownFileTypeError):
        name = FORMATS[ours][0] if ours else filetype(str(path.absolute()), read=False)
    if name not in ioformats or not ioformats[name].can_write:
        raise InputError(f"The name {path} tells no format to write. End it in .xyz, .vasp, .gen, .pdb, .cif or .lmp.")
    return name


def write_atoms(path: str | os.PathLike[str], atoms: Atoms) -> None:
    """Write one structure in the format that the name tells. The file appears whole, or not at all."""
    name = output_format(path)
    atoms = copy.copy(atoms)
    atoms.set_constraint(_constraints(name, atoms))
    with replacing(path) as scratch:
        write_frames(scratch, name, [atoms])


def _constraints(name: str, atoms: Atoms) -> list[Any]:
    """Those of the atoms as a file of this format holds them; none if it cannot."""
    if name in ANY_CONSTRAINT:
        return atoms.constraints
    with contextlib.suppress(InputError):  # as for a fixed bond
        if fixed := Fixed.of(atoms):
            return held_constraints(name, fixed, atoms.cell.array if atoms.pbc.any() else None)
    return []


def write_frames(path: Path, name: str, frames: Sequence[Atoms]) -> None:
    """In ASE's format `name`. Each frame is asked for only when it is written."""
    if name in _NOTES and (note := note_of(frames[0])):
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            _write_bare(bare := Path(folder, "bare"), name, frames)
            _copy_with_note(bare, path, name, note)
    else:
        _write_bare(path, name, frames)


def _copy_with_note(bare: Path, path: Path, name: str, note: list[str]) -> None:
    place, mark = _NOTES[name]
    lines = "".join(f"{mark}{entry}\n" for entry in note)
    with bare.open() as source, open_packed(path, "wt") as file:
        if place == "title":
            file.write(" ".join([source.readline().rstrip(), *note]) + "\n")
        elif place == "below the title":
            file.write(source.readline() + lines)
        elif place == "top":
            file.write(lines)
        shutil.copyfileobj(source, file)
        if place == "end":
            file.write(lines)


def _write_bare(path: Path, name: str, frames: Sequence[Atoms]) -> None:
    import ase.io

    try:
        with warnings.catch_warnings(action="ignore"):
            if name == "lammps-data":
                _write_lammps_data(path, _fitted(frames[0], name))
            else:
                ase.io.write(path, _Fitted(frames, name), name, parallel=False)
    except (OSError, InputError):
        raise
    except Exception as error:  # ASE's writers raise anything
        raise InputError(f"ASE cannot write this as {name} ({error}). Choose another format, such as .xyz.") from error


class _Fitted(Sequence[Atoms]):
    def __init__(self, frames: Sequence[Atoms], name: str) -> None:
        self._frames, self._name = frames, name

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, at: Any) -> Any:
        found = self._frames[at]
        return _Fitted(found, self._name) if isinstance(at, slice) else _fitted(found, self._name)


def _fitted(atoms: Atoms, name: str) -> Atoms:
    """The same atoms as the format needs them. They may be turned, but are never mirrored."""
    atoms = atoms.copy() if name in _UPRIGHT else copy.copy(atoms)
    atoms.arrays = {key: values for key, values in atoms.arrays.items() if key != RUN_CHARGES}
    if name == "extxyz" and atoms.has("masses"):
        atoms.arrays["mass"] = atoms.arrays["masses"]  # ASE knows only the one name, and OVITO only the other
    if name in _UPRIGHT and atoms.pbc.any():
        cell = atoms.cell.array * np.sign(np.linalg.det(atoms.cell.array))  # the same lattice, right-handed
        turn, upright = np.linalg.qr(cell.T)
        turn *= np.sign(np.diag(upright))
        atoms.set_constraint()
        atoms.cell, atoms.positions = np.tril(cell @ turn), atoms.positions @ turn
        if atoms.has("momenta"):
            atoms.set_momenta(atoms.get_momenta() @ turn)
        if name != "lammps-data" and abs(atoms.positions).max() > 999:  # too wide for the columns
            atoms.wrap()
    return atoms


def _write_lammps_data(path: Path, atoms: Atoms) -> None:
    """In metal units. Unlike ASE's writer, it gives each isotope a type of its own."""
    low, cell = np.zeros(3), atoms.cell.array
    if not atoms.pbc.any():
        low, cell = atoms.positions.min(axis=0) - _VACUUM, np.diag(np.ptp(atoms.positions, axis=0) + 2 * _VACUUM)
    rank = np.argsort(np.argsort(chemical_symbols))  # the types are in alphabetical order
    table = np.column_stack([rank[atoms.numbers], atoms.get_masses()])
    kinds, first, types = np.unique(table, axis=0, return_index=True, return_inverse=True)
    lines = ["LAMMPS data file by sparsemd, units = metal", "", f"{len(atoms)} atoms", f"{len(kinds)} atom types", ""]
    lines += [f"{low[at]:.17g} {low[at] + cell[at, at]:.17g} {axis}lo {axis}hi" for at, axis in enumerate("xyz")]
    if abs(tilts := cell[[1, 2, 2], [0, 0, 1]]).max() > 1e-12:
        lines.append(f"{' '.join(f'{tilt:.17g}' for tilt in tilts)} xy xz yz")
    lines += ["", "Masses", ""] + [f"{at + 1} {kinds[at, 1]} # {atoms.symbols[one]}" for at, one in enumerate(first)]
    charges = [atoms.get_initial_charges()] if atoms.has("initial_charges") else []
    sections = {f"Atoms # {'charge' if charges else 'atomic'}": [types.ravel() + 1, *charges, atoms.positions]}
    if atoms.has("momenta"):
        sections["Velocities"] = [atoms.get_velocities() * ASE_VELOCITY / VELOCITY_UNITS["A/ps"]]
    with open_packed(path, "wt") as file:
        file.write("\n".join(lines) + "\n")
        for heading, columns in sections.items():
            rows = np.column_stack([np.arange(1, len(atoms) + 1), *columns])
            np.savetxt(file, rows, "%.17g", header=f"\n{heading}\n", comments="")


def check_holds(path: str | os.PathLike[str], atoms: Atoms) -> None:
    """Refuse an output that would be another system than the atoms are. Call it before the work."""
    name = output_format(path)
    lost = list(_losses(name, atoms, atoms.info.get("charge", 0.0)))
    if atoms.constraints and not _constraints(name, atoms):
        lost.append("these fixed atoms")
    if lost:
        ending = ".traj" if atoms.constraints and not _constraints("extxyz", atoms) else ".xyz"
        raise InputError(f"The format of {path} cannot hold {' or '.join(lost)}. End the output's name in {ending}.")


def warn_of_losses(name: str, atoms: Atoms, charge: float = 0.0) -> None:
    """For an export, which is meant for other programs and leaves the run file to go on from."""
    for lost, cure in _losses(name, atoms, charge).items():
        _LOG.warning(f"The format {name} loses {lost}. To go on from it, {cure}.")


def _losses(name: str, atoms: Atoms, charge: float) -> dict[str, str]:
    """Which of the total charge, the isotopes and the cell a file of this format lacks, and what makes up for it."""
    if name in ("extxyz", "traj"):
        return {}
    lost = {"the total charge": f"give --charge {charge:g}"} if charge and name not in _NOTES else {}
    _, kinds = np.unique(np.column_stack([atoms.numbers, atoms.get_masses()]), axis=0, return_index=True)
    sample = Atoms(atoms.numbers[kinds], atoms.positions[kinds], masses=atoms.get_masses()[kinds])
    sample.cell, sample.pbc = atoms.cell, atoms.pbc
    back = _written_and_read(name, sample)
    unusual = sample[abs(sample.get_masses() - atomic_masses[sample.numbers]) > 0.02]
    if unusual and (back is None or not np.allclose(np.sort(back.get_masses()), np.sort(sample.get_masses()))):
        listed = ", ".join(f"{atom.symbol} of {atom.mass:.4g} amu" for atom in unusual[:5])
        lost[f"the masses of isotopes ({listed})"] = "export .xyz or .lmp instead"
    if atoms.pbc.any() and (back is None or not np.allclose(back.cell.cellpar(), atoms.cell.cellpar(), atol=0.02)):
        lost["the cell"] = f"give --cell {' '.join(f'{value:.6g}' for value in atoms.cell.array.ravel())}"
    elif not atoms.pbc.any() and (name == "vasp" or (back is not None and back.pbc.any() and back.cell.volume)):
        lost["the open boundaries of a cluster"] = "export .xyz instead"
    return lost


def _written_and_read(name: str, atoms: Atoms) -> Any:
    """What ASE reads back from a file of these atoms; None if it cannot."""
    import ase.io

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(Exception):  # ASE's readers raise anything
            write_frames(path := Path(folder, "sample"), name, [atoms])
            return ase.io.read(path, format=name, parallel=False)
        return None
