"""simulate(), and the names that the package offers."""

import h5py
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT

import sparsemd
from sparsemd import InputError, SparseMD, simulate
from sparsemd.dynamics.records import COLUMNS, PHASES
from tests import support
from tests.dynamics.runs import assert_identical, column
from tests.samples import ground_state, small_cell

SHORT = {"steps": 6, "temperature": 300, "seed": 3, "frame_every": 3, "threads": 1}


def test_every_step_comes_once_with_its_row():
    atoms = small_cell()
    steps = list(simulate(atoms, **SHORT))
    assert atoms == small_cell() and not atoms.has("momenta")
    assert column(steps, "time").tolist() == [0.25 * step for step in range(7)]
    assert all(set(step.row) == set(COLUMNS) for step in steps)
    assert [step.frame is not None for step in steps] == [True, False, False, True, False, False, True]
    assert sum(column(steps, f"seconds_{phase}") for phase in PHASES) == pytest.approx(column(steps, "seconds"))
    assert steps[0].row["temperature"] == pytest.approx(300)


def test_frames_follow_the_order_of_the_input():
    atoms = small_cell()[np.random.default_rng(0).permutation(10)]
    frame = list(simulate(atoms, solver="sparse", **SHORT))[-1].frame
    assert frame.positions == pytest.approx(atoms.positions, abs=0.1)
    atoms.positions = frame.positions
    expected = ground_state(atoms, kpoints="auto")
    assert frame.forces == pytest.approx(expected.forces, abs=0.02)
    assert frame.charges == pytest.approx(expected.charges, abs=2e-3)
    strong = frame.bonds[frame.bond_orders > 0.5]
    assert sorted("".join(sorted(atoms.symbols[pair])) for pair in strong) == [
        "CH",
        "CH",
        "CH",
        "CN",
        "HO",
        "HO",
        "NO",
        "NO",
    ]


def test_changing_what_was_yielded_does_not_change_the_run():
    expected = list(simulate(small_cell(), **SHORT))
    for step, other in zip(simulate(small_cell(), guard=False, **SHORT), expected, strict=True):
        assert step.row["total_energy"] == other.row["total_energy"]
        for array in vars(step.frame).values() if step.frame else ():
            if array is not None and array.flags.writeable:
                array *= 2


def test_the_seed_decides_the_run():
    first, again, other = (list(simulate(molecule("H2O"), **{**SHORT, "seed": seed})) for seed in (0, 0, 1))
    assert_identical(first, again)
    assert not np.allclose(first[0].frame.velocities, other[0].frame.velocities)


def test_a_file_and_its_atoms_give_the_same_supercell(tmp_path):
    small_cell().write(tmp_path / "cell.traj")
    runs = [list(simulate(given, repeat=(2, 1, 1), **SHORT)) for given in (tmp_path / "cell.traj", small_cell())]
    assert len(runs[0][0].frame.positions) == 20
    assert column(runs[0], "total_energy") == pytest.approx(column(runs[1], "total_energy"), abs=1e-9)


def test_the_output_is_a_run_file_that_is_not_replaced_unasked(tmp_path):
    path = tmp_path / "run.h5"
    steps = list(simulate(molecule("H2O"), path, **SHORT))
    with pytest.raises(InputError, match="overwrite"):
        list(simulate(molecule("H2O"), path, **SHORT))
    with h5py.File(path) as file:
        assert np.array_equal(file["steps/total_energy"], column(steps, "total_energy"))
    assert len(list(simulate(molecule("H2"), path, overwrite=True, **SHORT))) == 7


def test_a_loop_that_is_left_early_can_be_resumed(tmp_path):
    settings = {**SHORT, "steps": 12, "checkpoint_every": 4}
    for step in simulate(molecule("H2O"), tmp_path / "run.h5", **settings):
        if step.row["step"] == 6:
            break
    done = support.sparsemd("resume", tmp_path / "run.h5")
    assert done.returncode == 0, done.stderr
    with h5py.File(tmp_path / "run.h5") as file:
        assert np.array_equal(file["steps/total_energy"], column(simulate(molecule("H2O"), **settings), "total_energy"))


@pytest.mark.parametrize(
    ("settings", "word"),
    [
        ({"timestpe": 1}, "timestep"),
        ({"thermostat": "csvr"}, "temperature"),
        ({"pressure": 1}, "periodic cell"),
        ({"cell": 10}, "Change the object"),
        ({"time_limit": 10}, "output"),
        ({"repeat": (2, 2, 2)}, "cell"),
    ],
)
def test_bad_settings_are_refused(settings, word):
    with pytest.raises(InputError, match=word):
        next(simulate(molecule("H2O"), **settings))


def test_the_public_names():
    assert all(callable(getattr(sparsemd, name)) for name in sparsemd.__all__)
    assert not hasattr(sparsemd, "Simulation")
    done = support.python("-c", "import sys, sparsemd; print({'numba', 'ase', 'h5py', 'mpi4py'} & set(sys.modules))")
    assert done.stdout.strip() == "set()"


def first_energy(atoms, **settings):
    return next(simulate(atoms, steps=0, **settings)).row["potential_energy"]


def test_the_settings_of_an_attached_calculator_hold_under_the_keywords(tmp_path):
    atoms, model = molecule("OH"), support.parameters("3ob-3-1")
    atoms.calc = SparseMD(model=model, spin=True, damping_exponent=4.2, threshold=1e-6)
    assert first_energy(atoms) == pytest.approx(atoms.get_potential_energy(), abs=1e-6)
    assert first_energy(atoms, output=tmp_path / "a.h5", force_error=1e-3) == pytest.approx(first_energy(atoms))
    with sparsemd.RunReader(tmp_path / "a.h5") as run:
        assert (run.settings["spin"], run.settings["damping_exponent"]) == (True, 4.2)
    bare = molecule("OH")
    assert first_energy(atoms, spin=False) == pytest.approx(first_energy(bare, model=model, damping_exponent=4.2))
    assert first_energy(atoms, model="chno") == pytest.approx(first_energy(bare, spin=True))


def test_the_charge_of_a_calculator_is_that_of_each_copy():
    atoms = molecule("OH", vacuum=3, pbc=True)
    atoms.calc = SparseMD(charge=-1)
    assert next(simulate(atoms, repeat=(2, 1, 1), steps=0)).frame.charges.sum() == pytest.approx(-2)


def test_another_calculator_is_refused_unless_a_model_is_named():
    atoms = molecule("H2O")
    atoms.calc = EMT()
    with pytest.raises(InputError, match="calculator EMT"):
        first_energy(atoms)
    assert first_energy(atoms, model="chno") == first_energy(molecule("H2O"))
