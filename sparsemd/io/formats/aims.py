"""The geometry.in of FHI-aims, in Å and Å/ps."""

import numpy as np
from ase import Atoms

from .atoms import Maker, hold_still, set_charges
from .lines import FormatError, Line, flags, split_lines, table

_OF_AN_ATOM = {"velocity": 3, "initial_moment": 1, "initial_charge": 1}  # and how many numbers each has
_WITHOUT_EFFECT = ("trust_radius", "hessian_block", "hessian_block_lv", "hessian_block_lv_atom", "hessian_file")


def read(text: str, maker: Maker) -> Atoms:
    lines = split_lines(text.lower().split("\n"), comment="#")
    rows = [line for line in lines if line.words[0] in ("atom", "atom_frac")]
    values = {name: np.zeros((len(rows), width)) for name, width in _OF_AN_ATOM.items()}
    movable = np.ones((len(rows), 3), bool)
    vectors: list[Line] = []
    atom = -1
    after_atom = False
    for line in lines:
        keyword = line.words[0]
        if keyword in ("atom", "atom_frac"):
            atom += 1
            after_atom = True
        elif keyword == "lattice_vector" and len(vectors) < 3:
            vectors.append(line)
            after_atom = False
        elif keyword in _OF_AN_ATOM and after_atom:
            values[keyword][atom] = table([line], 1, _OF_AN_ATOM[keyword])[0]
        elif keyword == "constrain_relaxation" and after_atom:
            movable[atom] &= ~_held(line)
        elif keyword not in _WITHOUT_EFFECT:
            raise FormatError(line.number, f"What {line} states cannot be read in a geometry.in. Remove it.")
    atoms = maker.atoms(rows, table(rows, 1, 3), ["".join(row.words[4:5]) for row in rows])
    atoms.cell[: len(vectors)] = table(vectors, 1, 3)
    atoms.pbc[: len(vectors)] = True
    fractional = np.array([row.words[0] == "atom_frac" for row in rows], bool)
    if fractional.any() and len(vectors) < 3:
        raise FormatError(rows[fractional.argmax()].number, "atom_frac needs three lines lattice_vector. Add them.")
    atoms.positions[fractional] = atoms.positions[fractional] @ atoms.cell.array
    maker.set_velocities(atoms, values["velocity"], "A/ps")
    set_charges(atoms, values["initial_charge"])
    if values["initial_moment"].any():
        atoms.set_initial_magnetic_moments(values["initial_moment"][:, 0])
    hold_still(atoms, movable, False)
    return atoms


def _held(line: Line) -> np.ndarray:
    """Along x, y and z."""
    if line.words[1:] and set(line.words[1:]) <= set("xyz"):
        return np.isin(list("xyz"), line.words[1:])
    return np.repeat(flags([line], 1, 1), 3)
