"""Results depend neither on a workspace's past nor on how the work is shared."""

import ase.io
import numpy as np
import pytest

from ellpack.comm import Communicator
from ellpack.threads import set_threads
from sparsemd.errors import InputError
from sparsemd.geometry.structure import Structure
from tests.model.dense import as_structure, prepare
from tests.model.ranks import all_systems, everything
from tests.model.systems import D3_BJ, DFTB3, SYSTEMS, deformed, system
from tests.support import EXAMPLES, ROOT, python


@pytest.fixture
def three_threads():
    set_threads(3)
    yield
    set_threads(1)


def assert_same_as_new(structure, steps, **settings):
    used = prepare(structure, 1e-4, **settings)[1]
    atoms, random = np.arange(len(structure)), np.random.default_rng(0)
    velocities, rate = random.normal(0, 0.025, (len(atoms), 3)), random.normal(0, 0.001, (3, 3))
    for step in range(steps):
        moved = deformed(structure, step * velocities, step * rate)
        new = prepare(structure, 1e-4, **settings)[1]
        first, second = used.at(moved), new.at(moved)
        for name in ("rows", "columns", "overlap", "hamiltonian"):
            np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
        np.testing.assert_array_equal(everything(first), everything(second))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_used_workspace_is_a_new_one_bit_for_bit(made_up, name):
    structure, settings = system(name, made_up)
    assert_same_as_new(structure, 16, **settings)


def test_so_it_is_on_threads(three_threads):
    assert_same_as_new(as_structure(ase.io.read(EXAMPLES / "water-100.xyz") * (3, 1, 1)), 4, **D3_BJ)


def test_results_outlive_later_geometries(made_up):
    structure, settings = system("dftb3-cell-spin", made_up)
    workspace = prepare(structure, **settings)[1]
    first = workspace.at(structure)
    before = everything(first)
    everything(workspace.at(deformed(structure, np.eye(5, 3), 0.02 * np.eye(3))))
    np.testing.assert_array_equal(everything(first), before)


@pytest.mark.parametrize("periodic", [True, False])
def test_threads_agree(made_up, three_threads, periodic):
    atoms = ase.io.read(EXAMPLES / "water-100.xyz") * (4, 1, 1)
    atoms.pbc, atoms.numbers[atoms.numbers.argmax()] = periodic, 16
    structure, results = as_structure(atoms), []
    for threads in (3, 1):
        set_threads(threads)
        workspace = prepare(structure, 1e-4, model=str(made_up), **DFTB3, **D3_BJ)[1]
        results.append(everything(workspace.at(structure)))
    np.testing.assert_allclose(*results, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("ranks", [2, 3, pytest.param(8, marks=pytest.mark.thorough)])
def test_ranks_agree(made_up, tmp_path, ranks):
    expected = all_systems(made_up, Communicator())
    done = python("-m", "mpi4py", "-m", "tests.model.ranks", made_up, tmp_path, ranks=ranks, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load(tmp_path / "0.npy"), expected, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_first_guess_has_the_total_charge_and_the_given_moments(made_up, name):
    structure, settings = system(name, made_up)
    model, moments = prepare(structure, **settings)[0], np.array([1.0, 0.0, -2.0, 0.5, 0.3])
    space, (given, guessed) = model.space, (model.placement.initial(one, None).local for one in (moments, None))
    assert space.charges(given).sum() == pytest.approx(settings.get("charge", 0))
    if settings.get("spin"):
        assert space.magmoms(given) == pytest.approx(moments) and space.magmoms(guessed).min() > 0


@pytest.mark.parametrize("charge", [2.5, -3])
def test_a_charge_that_the_basis_cannot_hold_is_refused(charge):
    with pytest.raises(InputError, match="Set charge between -2 and 2"):
        prepare(Structure(np.array([1, 1]), np.eye(3)[:2], None), charge=charge)
