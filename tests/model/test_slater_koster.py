"""H0 and S against orbitals that are rotated numerically into the frame of the bond."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from sparsemd.geometry.structure import Structure
from sparsemd.units import BOHR, HARTREE
from tests.model.dense import matrices, prepare
from tests.model.made_up import SHELLS, overlap

NUMBERS = {"H": 1, "O": 8, "S": 16}
# Along z an orbital overlaps only with those of its own m.
ORBITALS = [(0, 0), (1, 1), (1, -1), (1, 0), (2, -2), (2, -1), (2, 1), (2, 2), (2, 0)]


def d_harmonics(points):
    x, y, z = points.T
    return np.array([x * y, y * z, z * x, (x * x - y * y) / 2, (2 * z * z - x * x - y * y) / np.sqrt(12)]).T


def along_z(first, second, r):
    block = np.zeros((9, 9))
    for (row, (left, m)), (column, (right, other)) in itertools.product(enumerate(ORBITALS), repeat=2):
        name = f"{'spd'[min(left, right)]}{'spd'[max(left, right)]}{abs(m)}"
        if m == other and left <= right:
            block[row, column] = overlap(first, second, name, r)
        elif m == other:
            block[row, column] = (-1) ** (left + right) * overlap(second, first, name, r)
    return block


@pytest.mark.parametrize(("first", "second"), list(itertools.product(SHELLS, repeat=2)))
def test_a_bond_in_any_direction(made_up, first, second):
    turn, r = Rotation.from_rotvec([0.7, -1.9, 0.4]).as_matrix(), 2.7183
    points = np.random.default_rng(0).normal(size=(20, 3))
    mixing = block_diag(1, turn, np.linalg.lstsq(d_harmonics(points), d_harmonics(points @ turn.T), rcond=None)[0].T)
    rows, columns = SHELLS[first] ** 2, SHELLS[second] ** 2
    expected = (mixing @ along_z(first, second, r) @ mixing.T)[:rows, :columns]

    structure = Structure(np.array([NUMBERS[first], NUMBERS[second]]), np.outer([0, r * BOHR], turn[:, 2]), None)
    model, workspace = prepare(structure, model=str(made_up))
    hamiltonian, metric = matrices(model, workspace.at(structure))
    np.testing.assert_allclose(metric, np.block([[np.eye(rows), expected], [expected.T, np.eye(columns)]]), atol=1e-10)
    np.testing.assert_allclose(hamiltonian[:rows, rows:], -0.8 * HARTREE * expected, atol=1e-9)
    np.testing.assert_allclose(hamiltonian, hamiltonian.T, atol=1e-13)


def test_an_atom_overlaps_with_its_own_images(made_up):
    structure = Structure(np.array([1]), np.zeros((1, 3)), np.diag([3 * BOHR, 30, 30]))
    model, workspace = prepare(structure, model=str(made_up))
    expected = 1 + 2 * overlap("H", "H", "ss0", np.array([3.0, 6.0])).sum()
    assert matrices(model, workspace.at(structure))[1].item() == pytest.approx(expected, abs=1e-10)
