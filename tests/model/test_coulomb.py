"""The Coulomb sums against a plain Ewald sum of the textbook γ, and their indifference to how a cell is written."""

import itertools

import ase
import numpy as np
import pytest
from scipy.special import erfc

from sparsemd.errors import InputError
from sparsemd.geometry.structure import Structure
from sparsemd.units import COULOMB
from tests.model.dense import as_structure, example, prepare, shadow
from tests.model.systems import CELL, system


def screening(a, b, r):
    if a == b:
        return np.exp(-a * r) * (1 / r + 11 * a / 16 + 3 * a**2 * r / 16 + a**3 * r**2 / 48)
    return sum(
        np.exp(-x * r) * (x * y**4 / (2 * (x**2 - y**2) ** 2) - (y**6 - 3 * x**2 * y**4) / ((x**2 - y**2) ** 3 * r))
        for x, y in ((a, b), (b, a))
    )


def ewald(structure, hubbard, n, alpha=0.4):
    """n γ n / 2 with a neutralising background."""
    shifts = np.array(list(itertools.product(range(-11, 12), repeat=3)))
    waves = 2 * np.pi * shifts[shifts.any(axis=1)] @ np.linalg.inv(structure.cell).T
    squared, factor = (waves**2).sum(axis=1), np.exp(1j * waves @ structure.positions.T) @ n
    total = 4 * np.pi / structure.volume * (np.exp(-squared / (4 * alpha**2)) / squared * np.abs(factor) ** 2).sum()
    total -= np.pi / (structure.volume * alpha**2) * n.sum() ** 2 + 2 * alpha / np.sqrt(np.pi) * n @ n
    decay = 3.2 * hubbard / COULOMB
    for i, j in np.ndindex(len(n), len(n)):
        r = np.linalg.norm(structure.positions[j] - structure.positions[i] + shifts @ structure.cell, axis=1)
        r = r[r > 0]
        total += n[i] * n[j] * (erfc(alpha * r) / r - screening(decay[i], decay[j], r)).sum()
    return (COULOMB * total + hubbard @ n**2) / 2


def coulomb(interactions, n):
    """The energy and gradient of all terms but the first, which is the repulsion."""
    potential, gradient, energy = np.zeros(len(n)), np.zeros((len(n), 3)), 0.0
    for term in interactions.terms[1:]:
        energy += term.evaluate(n, potential)
        term.add_gradient(n, n, gradient, np.zeros((3, 3)))
    return energy, gradient


@pytest.mark.parametrize("charge", [0, 1.5])
def test_a_short_sheared_cell_matches_the_plain_ewald_sum(charge):
    structure, n = system("charged-cell-spin", None)[0], np.array([0.6, -0.3, 0.2, -0.4, -0.1]) + charge / 5
    model, workspace = prepare(structure, 1e-8)
    expected = ewald(structure, model.gamma.hubbard[model.space.kinds], n)
    assert coulomb(workspace.at(structure), n)[0] == pytest.approx(expected, abs=2e-8)


def test_rock_salt_has_madelungs_energy():
    distance, corners = 10.0, np.array(list(itertools.product((0, 1), repeat=3)))
    structure = Structure(np.full(8, 7), distance * corners + 0.37, 2 * distance * np.eye(3))
    model, workspace = prepare(structure, 1e-8)
    energy = coulomb(workspace.at(structure), (-1.0) ** corners.sum(axis=1))[0] - 4 * model.gamma.hubbard[0]
    assert -energy * distance / (4 * COULOMB) == pytest.approx(1.747564594633, abs=1e-7)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("cell", [None, (9.85548,) * 3, (9.85548, 9.85548, 60), (50, 50, 50)], ids=str)
def test_forces_are_as_accurate_as_asked(cell, accuracy):
    water = example("water-32")
    structure = Structure(water.numbers, water.positions, cell and np.diag(np.array(cell, float)))
    n = np.where(water.numbers == 8, 0.7, -0.35)
    rough, fine = (coulomb(prepare(structure, value)[1].at(structure), n) for value in (accuracy, 1e-9))
    assert np.abs(rough[1] - fine[1]).max() < accuracy
    assert abs(rough[0] - fine[0]) / len(n) < accuracy / 10


def test_a_molecule_in_a_vast_cell_is_the_cluster():
    cluster = system("cluster", None)[0]
    boxed, n = Structure(cluster.numbers, cluster.positions, 900 * np.eye(3)), np.array([0.6, -0.3, 0.2, -0.4, -0.1])
    alone, in_cell = (coulomb(prepare(structure)[1].at(structure), n) for structure in (cluster, boxed))
    assert in_cell[0] == pytest.approx(alone[0], abs=1e-6)
    np.testing.assert_allclose(in_cell[1], alone[1], atol=1e-6)


def test_a_cell_beyond_any_mesh_is_refused():
    with pytest.raises(InputError, match="smaller cell or none"):
        prepare(Structure(np.array([1, 1]), np.eye(3)[:2], 1e7 * np.eye(3)))


@pytest.mark.parametrize("name", ["charged-cell-spin", "dftb3-cell-spin", "shells-cell-spin"])
@pytest.mark.parametrize(
    "basis", [np.diag([1, -1, 1]), np.array([[1, 0, 0], [25, 1, 0], [-40, 13, 1]])], ids=["mirror", "shear"]
)
def test_the_same_lattice_in_another_basis_with_atoms_far_away(made_up, name, basis):
    structure, settings = system(name, made_up)
    far = np.random.default_rng(0).integers(-1000, 1000, (5, 3)) @ CELL
    results = []
    for written in (structure, Structure(structure.numbers, structure.positions + far, basis @ CELL)):
        model, workspace = prepare(written, 1e-7, **settings)
        energy, q, forces = shadow(model, workspace.at(written), np.linspace(-0.3, 0.4, model.space.size))
        results.append(np.concatenate([[energy], q, *map(np.ravel, forces())]))
    np.testing.assert_allclose(*results, atol=2e-6)


@pytest.mark.parametrize("name", ["charged-cell-spin", "dftb3-cell-spin", "shells-cell-spin"])
def test_a_supercell_has_the_same_terms_per_atom(made_up, name):
    structure, settings = system(name, made_up)
    energies = []
    for copies in (1, 3):
        repeated = as_structure(ase.Atoms(structure.numbers, structure.positions, cell=CELL, pbc=True) * (1, copies, 1))
        model, workspace = prepare(repeated, 1e-7, **settings)
        n = 0.3 * np.cos(model.space.atom % 5 + model.space.is_charge)
        energies.append(sum(term.evaluate(n, 0 * n) for term in workspace.at(repeated).terms) / copies)
    assert energies[0] == pytest.approx(energies[1], abs=1e-7)


@pytest.mark.parametrize("cell", [None, 14 * np.eye(3)], ids=["cluster", "cell"])
@pytest.mark.parametrize("numbers", [(7, 8), (8, 16)], ids=["chno", "dftb3"])
def test_neither_energy_nor_force_jumps_at_any_cutoff(made_up, numbers, cell):
    def dimer(r):
        return Structure(np.array(numbers), np.array([[0, 0, 0], [0.6, 0.0, 0.8]]) * r, cell)

    settings = system("dftb3-cluster", made_up)[1] if 16 in numbers else {}
    model, workspace = prepare(dimer(1), 0.1, **settings)
    ends = (workspace.split.cutoff, model.two_centre_tables.cutoffs[0, 1], model.repulsion_tables.cutoffs[0, 1])
    for end in ends:
        before, after = (shadow(model, workspace.at(dimer(end + x)), np.array([0.5, -0.5])) for x in (-1e-9, 1e-9))
        assert before[0] == pytest.approx(after[0], abs=1e-7)
        np.testing.assert_allclose(before[2]()[0], after[2]()[0], atol=1e-6)
