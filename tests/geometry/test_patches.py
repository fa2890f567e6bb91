"""Patches around troubled atoms, for random choices of those."""

import numpy as np
import pytest
from ase.build import bulk

from ellpack import Communicator, Vector
from sparsemd.geometry.checks import checked_structure
from sparsemd.geometry.patches import find_patches
from sparsemd.geometry.share import Share
from tests.samples import water


def patches_of(atoms, trouble, most_atoms):
    share = Share.dealt(np.arange(len(atoms)), Communicator())
    found = find_patches(share, checked_structure(atoms), Vector(trouble, share.comm), most_atoms)
    return found and found[1]


@pytest.mark.parametrize("seed", range(6))
def test_patches_hold_whole_molecules_and_share_out_their_atoms(seed):
    atoms, rng = water().repeat(3), np.random.default_rng(seed)
    atoms.translate(rng.uniform(-40, 40, 3))
    trouble = rng.random(len(atoms)) * (rng.random(len(atoms)) < 0.003 * (1 + seed))
    patches = patches_of(atoms, trouble, np.inf)
    owners = np.bincount(np.concatenate([patch.atoms[patch.owned] for patch in patches]), minlength=len(atoms))
    assert owners.max() == 1 and owners[trouble > 0].all()
    for patch in patches:
        assert not patch.edge.any() and (patch.structure.numbers == 1).sum() == 2 * (patch.structure.numbers == 8).sum()
        lattice = np.linalg.solve(atoms.cell.T, (patch.structure.positions - atoms.positions[patch.atoms]).T).T
        assert lattice - lattice[0] == pytest.approx(np.round(lattice - lattice[0]), abs=1e-9)


def test_a_solid_is_cut_far_from_the_trouble():
    atoms = bulk("C", "diamond", a=3.567, cubic=True).repeat(8)
    (patch,) = patches_of(atoms, 1.0 * (np.arange(len(atoms)) == 77), np.inf)
    distances = np.linalg.norm(patch.structure.positions, axis=1)
    assert len(patch.atoms) <= 200 and distances[patch.edge].min() > 3.5


def test_too_much_trouble_gets_no_patches():
    atoms = water().repeat(2)
    assert patches_of(atoms, 1.0 * (np.arange(len(atoms)) % 50 == 0), 200) is None
