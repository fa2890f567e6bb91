"""Trajectories whose bonds are given, held in memory."""

import math

import numpy as np
from ase.neighborlist import natural_cutoffs, neighbor_list

from sparsemd.analysis.chemistry.bonds import Criteria
from sparsemd.analysis.chemistry.catalogue import Catalogue
from sparsemd.analysis.chemistry.findings import Findings
from sparsemd.analysis.chemistry.reading import read_chemistry

CELL = np.array([[9.0, 0, 0], [7.0, 10, 0], [-2.0, 3, 11]])


class Script:
    """`frames` are {(i, j): order}. Without `positions`, all atoms are in reach of each other, but each in another
    periodic image, and they drift through the faces. `charges` and `magmoms` are by atom, or by frame and atom."""

    fixed = None

    def __init__(self, numbers, frames, spacing=1.0, cell=CELL, positions=None, charges=None, magmoms=None):
        self.numbers, self.frame_count, self._frames, self._spacing = np.array(numbers), len(frames), frames, spacing
        self._cell, self._positions, self._magmoms = cell, positions, magmoms
        self._charges = np.zeros(len(numbers)) if charges is None else np.array(charges)

    def frame_time(self, index):
        return index * self._spacing

    def frame_part(self, index, name):
        if name == "bonds":
            bonds = self._frames[index]
            return np.array([sorted(pair) for pair in bonds], int).reshape(-1, 2), np.array([*bonds.values()], float)
        if name == "positions" and self._positions is None:
            generator, shape = np.random.default_rng(index), (len(self.numbers), 3)
            images = 0 if self._cell is None else generator.integers(-2, 3, shape) @ self._cell
            return generator.uniform(-0.25, 0.25, shape) + 0.3 * self.frame_time(index) + images
        values = getattr(self, f"_{name}")
        return values[index] if name in ("charges", "magmoms") and np.ndim(values) == 2 else values


def read(script, catalogue=None, **criteria):
    catalogue = Catalogue() if catalogue is None else catalogue
    return read_chemistry(script, range(script.frame_count), Criteria(**criteria), catalogue, (0, math.inf), 3000)


def findings(script, **criteria):
    return Findings([read(script, **criteria)])


def reactions(found):
    """The time in fs, and the counts forward and backward."""
    return {found.equation(r.equation): (round(r.first_time * 1e3, 6), r.forward, r.backward) for r in found.reactions}


def bonds_of(atoms):
    """By ASE's search for neighbours."""
    return {(i, j): 1.0 for i, j in zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.2)), strict=True) if i < j}


def still(atoms, frames=None, **fields):
    cell = atoms.cell[:] if atoms.pbc.any() else None
    return Script(atoms.numbers, frames or [bonds_of(atoms)], cell=cell, positions=atoms.positions, **fields)
