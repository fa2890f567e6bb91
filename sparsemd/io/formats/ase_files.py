"""ASE's own files, which hold its atoms as they were: trajectories and databases. The last entry is read."""

import math
import numbers
import re
import shutil
import tempfile
from pathlib import Path

from ase import Atoms

from ...errors import InputError
from ...text import open_packed
from .atoms import CHARGE_NAMES, MULTIPLICITY_NAMES

_BEGINNINGS = {"traj": rb"- of Ulm|AFFormat", "db": rb"SQLite format 3", "json": rb'\s*\{\s*"\d+"\s*:'}


def ase_format(data: bytes) -> str:
    """ASE's name for the format of a file that begins with `data`, or "" if it is none of its own."""
    return next((name for name, beginning in _BEGINNINGS.items() if re.match(beginning, data)), "")


def read_ase_file(path: Path, kind: str) -> Atoms:
    """With the results and the parameters of the calculator that it had, whose charge comes first."""
    try:
        atoms = _last_frame(path) if kind == "traj" else _last_row(path, kind)
    except Exception as error:  # ASE's readers raise anything
        raise InputError(f"{path} is damaged, or holds no atoms of ASE ({error!r:.200}). Write it again.") from error
    parameters = getattr(atoms.calc, "parameters", {})
    entries = [(str(name), value) for name, value in [*parameters.items(), *atoms.info.items()] if value is not None]
    for key, names in (("charge", CHARGE_NAMES), ("multiplicity", MULTIPLICITY_NAMES)):
        for value in [value for name, value in entries if re.fullmatch(names, name, re.IGNORECASE)][:1]:
            atoms.info[key] = value
    if (charge := atoms.info.get("charge")) is not None:
        atoms.info["charge"] = float(charge) if isinstance(charge, numbers.Real) else math.nan
    return atoms


def _last_frame(path: Path) -> Atoms:
    from ase.io.trajectory import TrajectoryReader

    with open_packed(path, "rb") as file:
        return TrajectoryReader(file)[-1]


def _last_row(path: Path, kind: str) -> Atoms:
    """From a copy, since ASE writes to a database that it opens."""
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.db import connect

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"copy.{kind}")
        with open_packed(path, "rb") as source, open(copy, "wb") as target:
            shutil.copyfileobj(source, target)
        database = connect(copy, serial=True)
        (row,) = database.select(offset=database.count() - 1, limit=1)
    atoms = row.toatoms()
    atoms.info = {**row.data, **row.key_value_pairs}
    if "calculator" in row:
        atoms.calc = atoms.calc or SinglePointCalculator(atoms)
        atoms.calc.name = row.calculator
        atoms.calc.parameters.update(row.calculator_parameters)
    return atoms
