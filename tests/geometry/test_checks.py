"""What a structure must satisfy."""

import numpy as np
import pytest
from ase import Atoms
from ase.neighborlist import neighbor_list

from sparsemd.errors import InputError
from sparsemd.geometry.checks import CLOSEST, MOST_CLUSTER_ATOMS, checked_structure

PAIR = [(0, 0, 0), (1, 0, 0)]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"positions": [(0, 0, 0), (np.nan, 0, 0)]}, "Atom 2 .* position that is NaN"),
        ({"positions": [(0, 0, 0), (1e12, 0, 0)]}, "Atom 2 .* lies beyond"),
        ({"momenta": [(np.inf, 0, 0), (0, 0, 0)]}, "Atom 1 .* velocity"),
        ({"masses": [1, 0]}, "Atom 2 .* mass"),
        ({"magmoms": PAIR}, "collinear"),
        ({"symbols": "HX"}, "Atom 2 .* no element"),
        ({"positions": [(0, 0, 0), (0.39, 0, 0)]}, r"Atoms 1 \(O\) and 2 \(H\).* overlap: they are 0.390"),
        ({"cell": [1.2, 5, 5], "pbc": True}, "across the periodic boundary: they are 0.200"),
        ({"cell": [(5, 0, 0), (5, 0.1, 0), (0, 0, 5)], "pbc": True}, "its own periodic image, 0.1 Å"),
        ({"cell": [5, 5, 0], "pbc": True}, "flat"),
        ({"cell": [5, 5, np.nan], "pbc": True}, "cell holds NaN"),
        ({"cell": [1e4] * 3, "pbc": True}, "less vacuum"),
        ({"cell": [5, 5, 5], "pbc": (1, 0, 1)}, 'pbc="T F T"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=f"^file: .*{message}"):
        checked_structure(Atoms(**{"symbols": "OH", "positions": PAIR} | options), "file")


def test_overlaps_agree_with_ase_in_any_basis_of_the_lattice():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(40):
        atoms = Atoms("H20", rng.uniform(0, 4, (20, 3)), cell=[4, 4, 4], pbc=True)
        overlaps = len(neighbor_list("i", atoms, CLOSEST))
        atoms.cell = np.array([(1, 0, 0), (17, -1, 0), (-40, 9, 1)]) @ atoms.cell
        atoms.positions += rng.integers(-999, 999, (20, 3)) @ atoms.cell
        if overlaps:
            refused += 1
            with pytest.raises(InputError, match="overlap"):
                checked_structure(atoms)
        else:
            assert (checked_structure(atoms).positions == atoms.positions).all()
    assert 10 < refused < 30


def test_a_heap_of_atoms_and_too_large_a_cluster():
    atoms = Atoms(numbers=np.ones(MOST_CLUSTER_ATOMS + 1, int), cell=[9, 9, 9], pbc=True)
    with pytest.raises(InputError, match="Atoms 1 .* and 2 .* more overlap"):
        checked_structure(atoms)
    atoms.pbc = False
    with pytest.raises(InputError, match="limit for a cluster is 50,000"):
        checked_structure(atoms)
