"""Thermal Hartree-Fock against PySCF's own SCF, finite differences and converged dynamics."""

import json
import sys

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from sparsemd import InputError, SparseMD, simulate
from sparsemd.dynamics.setup import options_of
from sparsemd.geometry.structure import Structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings
from sparsemd.systems.hartree_fock import HartreeFockOptions, HartreeFockSystem
from sparsemd.units import BOHR, BOLTZMANN, HARTREE
from tests.support import sparsemd

pyscf = pytest.importorskip("pyscf", reason="install the hartree-fock extra")
MODEL = {"model": "hartree-fock", "basis": "sto-3g"}
FOUR_S = "".join(f"H S\n {exponent} 1.0\n" for exponent in (13.00773, 1.962079, 0.444529, 0.1219492))


def rattled(name):
    atoms = molecule(name)
    atoms.rattle(0.04, seed=1)
    return atoms


@pytest.mark.parametrize(
    ("name", "basis", "charge", "temperature", "mixer"),
    [
        ("H2O", "cc-pvdz", 0, 300, "kernel"),
        ("OH", "6-31+G*", -1, 300, "kernel"),
        ("HCl", "3-21g", 0, 300, "diis"),
        ("H2CO", "sto-3g", 0, 40000, "kernel"),
    ],
)
def test_matches_pyscf(name, basis, charge, temperature, mixer):
    atoms = rattled(name)
    atoms.calc = SparseMD(
        model="hartree-fock", basis=basis, charge=charge, electronic_temperature=temperature, mixer=mixer
    )
    theirs = pyscf.M(
        atom=list(zip(atoms.symbols, atoms.positions / BOHR, strict=True)), unit="bohr", basis=basis, charge=charge
    ).RHF(verbose=0)
    theirs = pyscf.scf.addons.smearing_(theirs, sigma=BOLTZMANN * temperature / HARTREE).run(conv_tol=1e-13)
    assert (theirs.entropy > 0.1) == (temperature > 300)
    assert atoms.get_potential_energy() / HARTREE == pytest.approx(theirs.e_free, abs=1e-8)
    assert -atoms.get_forces() * BOHR / HARTREE == pytest.approx(theirs.Gradients().kernel(), abs=1e-6)
    assert atoms.get_charges() == pytest.approx(theirs.mulliken_pop(verbose=0)[1], abs=1e-5)
    assert atoms.get_dipole_moment() / BOHR == pytest.approx(theirs.dip_moment(unit="AU", verbose=0), abs=1e-5)


@pytest.mark.parametrize(("distance", "energy"), [(1.0, -1.07854761), (1.4, -1.12651755), (3.0, -0.98378062)])
def test_hydrogen_in_four_s_functions(tmp_path, distance, energy):
    """The values are PySCF's, at zero temperature."""
    (tmp_path / "four.nw").write_text(FOUR_S)
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, distance * BOHR)])
    atoms.calc = SparseMD(model="hartree-fock", basis=tmp_path / "four.nw", electronic_temperature=300)
    assert atoms.get_potential_energy() / HARTREE == pytest.approx(energy, abs=1e-8)


@pytest.fixture(params=[300, 40000])
def far_from_self_consistent(request):
    """A function of the displacement and of a change of X, around an X for which X S⁻¹ is not symmetric."""
    atoms = rattled("H2O")
    settings = Settings(model="hartree-fock", basis="6-31g", electronic_temperature=request.param)
    structure = Structure(atoms.numbers, atoms.positions, None)
    system = HartreeFockSystem(structure, options_of(HartreeFockOptions, settings), Ledger())
    x = system.at(structure).guess(None) + 0.02 * np.random.default_rng(0).normal(size=(13, 13))
    return lambda move=0, change=0: system.at(Structure(atoms.numbers, atoms.positions + move, None)).solve(
        x + change, np.nan
    )


def test_forces_are_the_gradient_at_fixed_x(far_from_self_consistent):
    solve = far_from_self_consistent
    slopes = [(solve(move).energy - solve(-move).energy) / 2e-5 for move in 1e-5 * np.eye(9).reshape(9, 3, 3)]
    assert solve().residual_max > 0.1
    assert -solve().forces()[0].local.ravel() == pytest.approx(slopes, abs=2e-6)


def test_jacobian_is_the_derivative_of_the_residual(far_from_self_consistent):
    solve, change = far_from_self_consistent, np.random.default_rng(1).normal(size=(13, 13))
    slope = (solve(change=1e-6 * change).residual - solve(change=-1e-6 * change).residual) / 2e-6
    assert solve().apply_jacobian(slope.like(change)).local == pytest.approx(slope.local, abs=1e-6)


def test_follows_converged_dynamics_more_closely_as_the_step_shrinks():
    def end(steps, dynamics):
        settings = {"steps": steps, "frame_every": steps, "timestep": 6 / steps, "dynamics": dynamics, "guard": False}
        *_, last = simulate(rattled("H2O"), **MODEL, **settings, threads=1)
        assert last.frame.bonds.tolist() == [[0, 1], [0, 2]]
        assert (last.row["density_builds"] == 1) == (dynamics == "xl-matrix")
        return last.frame.positions

    coarse, fine = (abs(end(steps, "xl-matrix") - end(steps, "bomd")).max() for steps in (24, 48))
    assert fine < coarse / 3 < 1e-3


def test_resume_goes_on_bit_for_bit_and_notices_a_changed_basis(tmp_path):
    basis, atoms = tmp_path / "four.nw", Atoms("H2", [(0, 0, 0), (0.3, 0.4, 1)])
    basis.write_text(FOUR_S)
    settings = {"model": "hartree-fock", "basis": basis, "checkpoint_every": 8, "threads": 1}
    whole = [step.row["total_energy"] for step in simulate(atoms, steps=16, **settings)]
    list(simulate(atoms, tmp_path / "run.h5", steps=8, **settings))

    basis.write_text(FOUR_S.replace("13.00773", "13.1"))
    refused = sparsemd("resume", tmp_path / "run.h5", "--steps", 16)
    assert refused.returncode == 2
    assert "four.nw are not those" in refused.stderr

    basis.write_text("# the same functions\n" + FOUR_S.lower())
    assert sparsemd("resume", tmp_path / "run.h5", "--steps", 16).returncode == 0
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["steps/total_energy"][:].tolist() == whole


def test_two_ranks_agree_with_one_and_resume_its_run(tmp_path):
    rattled("H2O").write(tmp_path / "water.xyz")
    given = (tmp_path / "water.xyz", "--model", "hartree-fock", "--basis", "6-31g")
    one, two = (json.loads(sparsemd("energy", *given, "--json", ranks=ranks).stdout) for ranks in (1, 2))
    assert two["energy"] == pytest.approx(one["energy"], abs=1e-9)
    assert np.array(two["forces"]) == pytest.approx(np.array(one["forces"]), abs=1e-9)

    whole = list(simulate(given[0], tmp_path / "whole.h5", steps=6, **MODEL))
    list(simulate(given[0], tmp_path / "run.h5", steps=3, **MODEL))
    assert sparsemd("resume", tmp_path / "run.h5", "--steps", 6, ranks=2).returncode == 0
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["steps/total_energy"][:] == pytest.approx([step.row["total_energy"] for step in whole], abs=1e-9)


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (molecule("H2O", vacuum=4, pbc=True), {}, "periodic cell"),
        (molecule("H2O"), {"basis": "sto-3h"}, "sto-3h is neither a file nor a name"),
        (molecule("C60"), {"basis": "cc-pvtz", "memory_limit": 100}, "integrals.*1,800 functions.*cc-pvtz"),
        (molecule("H2"), {"charge": 2}, "leaves 0 electrons"),
        (molecule("H2"), {"charge": -3}, "leaves 5 electrons"),
    ],
)
def test_refusals(atoms, settings, message):
    with pytest.raises(InputError, match=message):
        SparseMD(**MODEL | settings).get_potential_energy(atoms)


def test_dependent_functions_are_refused(tmp_path):
    (tmp_path / "twice.nw").write_text(2 * FOUR_S)
    with pytest.raises(InputError, match="linearly dependent"):
        SparseMD(model="hartree-fock", basis=tmp_path / "twice.nw").get_potential_energy(molecule("H2"))


def test_a_radical_draws_a_warning(caplog):
    SparseMD(**MODEL).get_potential_energy(molecule("CH3"))
    assert "9 electrons do not fill closed shells" in caplog.text


def test_says_how_to_get_pyscf(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscf", None)
    monkeypatch.delitem(sys.modules, "sparsemd.model.hartree_fock", raising=False)
    with pytest.raises(InputError, match=r"pip install .*\[hartree-fock\]"):
        SparseMD(**MODEL).get_potential_energy(molecule("H2"))
