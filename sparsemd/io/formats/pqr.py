"""PQR and PDBQT: the lines of PDB, with each atom's partial charge."""

import re

import numpy as np
from ase import Atoms

from . import pdb
from .atoms import Maker
from .lines import FormatError, Line

_DECIMAL = re.compile(r"[-+]?\d*\.\d+")


def read(text: str, maker: Maker) -> Atoms:
    return pdb.read(text, maker, _charges)


def _charges(rows: list[Line]) -> np.ndarray:
    """After the coordinates, PQR has the charge and the radius, and PDBQT two other numbers and then the charge."""
    charges = []
    for row in rows:
        numbers = _DECIMAL.findall(row.words[7])
        if len(numbers) not in (2, 3):
            raise FormatError(row.number, "The atom's partial charge cannot be read. Correct the line.")
        charges.append(float(numbers[0 if len(numbers) == 2 else 2]))
    return np.array(charges)
