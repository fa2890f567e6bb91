"""SparseMD, driven by ASE."""

import copy
import datetime
import pickle
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, FIRE

from sparsemd import CalculationError, InputError, SparseMD
from tests.references import cases
from tests.samples import ground_state, small_cell


def attached(atoms, **settings):
    atoms = atoms.copy()
    atoms.calc = SparseMD(threads=1, **settings)
    return atoms


@pytest.mark.parametrize("case", cases("chno/nitromethane-7") + cases("lanl1/no2-doublet"), ids=str)
def test_properties_match_the_reference(case):
    atoms = attached(case.atoms, solver="dense", **case.settings())
    stress = None if case.stress is None else atoms.get_stress(voigt=False)
    found = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_charges(), atoms.get_magnetic_moments()
    case.check(*found, stress, case.dense_limits)
    assert atoms.get_potential_energy(force_consistent=True) == found[0]
    assert atoms.get_magnetic_moment() == pytest.approx(float(case.options["spin"]), abs=0.01)
    assert atoms.get_dipole_moment() == pytest.approx(case.charges @ atoms.positions, abs=1e-3)


def test_forces_and_stress_are_the_derivatives_that_ase_takes():
    atoms = attached(small_cell(), electronic_temperature=8000)
    assert atoms.get_forces()[[0, 8]] == pytest.approx(calculate_numerical_forces(atoms, 1e-4, [0, 8]), abs=1e-5)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, 1e-5), abs=1e-7)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_each_call_starts_from_the_last(solver):
    atoms = attached(small_cell(), solver=solver)
    atoms.get_forces()
    cold = atoms.calc.scf_iterations
    atoms.rattle(1e-4)
    assert atoms.get_forces() == pytest.approx(ground_state(atoms, solver=solver, kpoints="auto").forces, abs=1e-3)
    assert atoms.calc.scf_iterations < cold


def test_one_calculator_serves_changing_atoms():
    calculator, opened, grown = SparseMD(threads=1), small_cell(), small_cell()
    opened.pbc = False
    grown.set_cell(2 * grown.cell)
    for atoms in (molecule("H2O"), molecule("H2O")[::-1], molecule("CO2"), small_cell(), opened, small_cell(), grown):
        expected = ground_state(atoms, kpoints="auto").energy
        assert calculator.get_potential_energy(atoms) == pytest.approx(expected, abs=1e-6)


def test_new_initial_moments_start_anew():
    atoms = attached(molecule("O2"), spin=True)
    assert atoms.get_magnetic_moment() == pytest.approx(2, abs=0.01)
    atoms.set_initial_magnetic_moments([-1, -1])
    assert atoms.get_magnetic_moment() == pytest.approx(-2, abs=0.01)


def test_set_changes_the_answer_and_a_bad_value_changes_nothing():
    atoms = attached(molecule("H2O"))
    assert atoms.get_charges().sum() == pytest.approx(0, abs=1e-12)
    assert atoms.calc.set(charge=1) == {"charge": 1} and atoms.calc.set(charge=1) == {}
    with pytest.raises(InputError, match="threshold"):
        atoms.calc.set(charge=2, threshold=-1)
    assert atoms.get_charges().sum() == pytest.approx(1)


@pytest.mark.parametrize(("settings", "word"), [({"treshold": 1e-6}, "threshold"), ({"repeat": (2, 1, 1)}, "Atoms")])
def test_bad_settings_are_refused_at_once(settings, word):
    with pytest.raises(InputError, match=word):
        SparseMD(**settings)


@pytest.mark.parametrize("bad", [Atoms("H2"), Atoms("Au"), Atoms("H", [[np.nan, 0, 0]]), Atoms()], ids=str)
def test_bad_atoms_are_refused_and_the_calculator_goes_on(bad):
    calculator = SparseMD(threads=1)
    energy = calculator.get_potential_energy(molecule("H2O"))
    for _ in range(2):  # the second call must not return the last good answer
        with pytest.raises(InputError):
            calculator.get_potential_energy(bad)
    assert calculator.get_potential_energy(molecule("H2O")) == pytest.approx(energy, abs=1e-8)


def test_what_cannot_be_given_raises():
    with pytest.raises(PropertyNotImplementedError, match="cluster"):
        attached(molecule("H2O")).get_stress()
    with pytest.raises(CalculationError, match="did not converge"):
        attached(molecule("H2O"), scf_max_iterations=1).get_forces()


@pytest.mark.parametrize(("optimiser", "solver"), [(BFGS, "sparse"), (FIRE, "dense")])
def test_optimisers_find_the_shape_of_water(optimiser, solver, tmp_path):
    atoms = attached(molecule("H2O"), solver=solver)
    atoms.rattle(0.08)
    atoms.set_constraint(FixAtoms([0]))
    assert optimiser(atoms, logfile=None, trajectory=str(tmp_path / "path.traj")).run(fmax=2e-3, steps=300)
    assert atoms.get_distances(0, [1, 2]) == pytest.approx([0.96, 0.96], abs=0.02)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(104.5, abs=5)
    assert ase.io.read(tmp_path / "path.traj").get_potential_energy() == atoms.get_potential_energy()


def test_the_cell_relaxes_too():
    atoms = attached(bulk("C", a=3.4, cubic=True))
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=5e-3, steps=40)
    assert abs(ground_state(atoms, kpoints="auto").stress).max() < 1e-3 and 3.45 < atoms.cell[0, 0] < 3.8


def test_the_constructor_attaches_and_results_can_be_saved(tmp_path):
    atoms = small_cell()
    SparseMD(atoms, threads=1)
    forces = atoms.get_forces()
    atoms.write(tmp_path / "result.xyz")
    assert ase.io.read(tmp_path / "result.xyz").get_forces() == pytest.approx(forces, abs=1e-7)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda old: pickle.loads(pickle.dumps(old))])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_copy_of_a_used_calculator_is_one_of_its_own(duplicate, solver):
    atoms = attached(molecule("H2O"), solver=solver)
    energy, twin = atoms.get_potential_energy(), duplicate(atoms.calc)
    assert twin.get_property("energy", atoms, allow_calculation=False) == energy
    atoms.rattle(0.01)
    assert twin.get_potential_energy(atoms) == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
    twin.set(charge=1)
    assert "charge" not in atoms.calc.parameters and atoms.calc.results


def test_settings_of_any_type_can_be_written_to_a_trajectory(tmp_path):
    atoms = attached(molecule("H2O"), model=Path("chno"), time_limit=datetime.time(1))
    energy = atoms.get_potential_energy()
    atoms.write(tmp_path / "water.traj")
    found = ase.io.read(tmp_path / "water.traj")
    assert found.get_potential_energy() == energy
    assert SparseMD(**found.calc.parameters).get_potential_energy(atoms) == energy


def test_calculate_takes_what_ase_allows(tmp_path):
    calculator = SparseMD(threads=1, label="water", directory=tmp_path)
    with pytest.raises(InputError, match="no atoms"):
        calculator.calculate()
    calculator.calculate(molecule("H2O"), None)
    energy = calculator.results["energy"]
    calculator.calculate(None, None, None)
    assert calculator.get_potential_energy() == energy and calculator.directory == str(tmp_path)
    for ask in (calculator.calculate, calculator.get_potential_energy):
        with pytest.raises(InputError):
            ask(Atoms("H2"))


def test_bad_settings_leave_the_atoms_without_a_calculator():
    with pytest.raises(InputError):
        SparseMD(atoms := molecule("H2O"), threshold=-1)
    assert atoms.calc is None


def test_the_charge_is_what_the_atoms_state_at_each_call():
    energies = {charge: attached(molecule("OH"), charge=charge).get_potential_energy() for charge in (-1, 0, 1)}
    atoms = attached(molecule("OH"))

    def assert_charge(charge):
        assert atoms.get_charges().sum() == pytest.approx(charge, abs=1e-9)
        assert atoms.get_potential_energy() == pytest.approx(energies[charge], abs=1e-7)

    assert_charge(0)
    atoms.info["charge"] = -1
    assert_charge(-1)
    atoms.info["charge"] = np.int64(1)
    assert_charge(1)
    del atoms.info["charge"]
    assert_charge(0)
    atoms.set_initial_charges([-1.32, 0.321])
    assert_charge(-1)
    atoms.calc.set(charge=0)
    assert_charge(0)
