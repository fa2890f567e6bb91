"""The force error that the user names, against diagonalisation; its measurement in a run; and the start of the SCF."""

import functools

import ase.io
import h5py
import numpy as np
import pytest
from ase import Atoms

import sparsemd
from sparsemd import InputError, RunReader
from sparsemd.analysis.chemistry.catalogue import Catalogue
from sparsemd.analysis.digest import Options, read_digest
from sparsemd.cli.main import main
from sparsemd.geometry.structure import RUN_CHARGES
from sparsemd.io.structure_files import read_atoms
from sparsemd.io.structure_output import write_atoms
from sparsemd.systems.accuracy import Accuracy
from tests.dynamics.runs import column, run
from tests.samples import HOT, ground_state, reactive, small_cell, water
from tests.support import EXAMPLES

BOXES = {"water": (water().repeat((2, 2, 1)), {}), "reacting": (reactive().repeat((2, 2, 1)), HOT)}


@functools.cache
def exact_forces(name):
    atoms, settings = BOXES[name]
    return ground_state(atoms, solver="dense", ewald_accuracy=1e-8, **settings).forces


@pytest.mark.parametrize("goal", [1e-2, None, 2e-4])
@pytest.mark.parametrize("name", BOXES)
def test_the_error_holds_and_is_reported(name, goal):
    atoms, settings = BOXES[name]
    result = ground_state(atoms, solver="sparse", force_error=goal, **settings)
    error = abs(result.forces - exact_forces(name)).max()
    assert (goal or 2e-3) / 10 < error < (goal or 2e-3)
    assert error / 2 < result.force_error < 2 * error


def test_compressed_bonds_do_not_pass_the_error_between_checks():
    """They come and go within femtoseconds, with states up to 200 eV above μ. No check would see most of them."""
    atoms = ase.io.read(EXAMPLES / "nitromethane-7-hot.xyz").repeat(2)
    atoms.rattle(0.02, seed=1)
    oxygens = np.flatnonzero(atoms.numbers == 8)
    for nitrogen in np.flatnonzero(atoms.numbers == 7):
        if (distances := atoms.get_distances(nitrogen, oxygens, mic=True)).min() < 1.3:
            atoms.set_distance(nitrogen, oxygens[distances.argmin()], 0.94, mic=True)
    found = ground_state(atoms, solver="sparse", threshold=1e-5, **HOT)
    atoms.new_array(RUN_CHARGES, found.charges)  # spares most diagonalisations
    assert abs(found.forces - ground_state(atoms, solver="dense", **HOT).forces).max() < 1e-3


def test_a_system_that_errs_more_gets_a_tighter_threshold(monkeypatch):
    monkeypatch.setattr("sparsemd.systems.accuracy._ERROR_PER_THRESHOLD", 5)  # a first guess that is far too loose
    atoms, settings = BOXES["reacting"]
    result = ground_state(atoms, solver="sparse", force_error=1e-3, **settings)
    assert result.threshold < 2e-5 and abs(result.forces - exact_forces("reacting")).max() < 1e-3


@pytest.mark.parametrize(("settings", "grade"), [({}, "caution"), ({"threshold": 1e-5}, "good")])
def test_the_report_holds_a_default_run_to_the_default_error(settings, grade, tmp_path, monkeypatch):
    errors = iter([1e-3, 3e-3])  # in the set-up, and at step 1
    monkeypatch.setattr("sparsemd.systems.tight_binding.error_from", lambda *_: next(errors))
    monkeypatch.setattr(Accuracy, "following", lambda _, threshold, *__: threshold)
    list(sparsemd.simulate(water(), tmp_path / "run.h5", solver="sparse", steps=1, check_every=1, **settings))
    with RunReader(tmp_path / "run.h5") as reader:
        findings = read_digest(reader, Options(), Catalogue()).verdict.findings
    assert [each.grade for each in findings if each.title == "Force error"] == [grade]


def test_a_default_error_that_no_threshold_reaches_ends_the_calculation(monkeypatch):
    monkeypatch.setattr("sparsemd.systems.tight_binding.error_from", lambda *_: 3e-3)
    with pytest.raises(sparsemd.CalculationError, match="force error stays at 0.003 .* solver dense"):
        ground_state(small_cell(), solver="sparse")


def test_the_rule_for_the_threshold():
    named, default = Accuracy.chosen(None, 2e-3, 1.0), Accuracy.chosen(None, None, 2e-3)
    assert named.start == default.start == 1e-5
    assert named.following(1e-5, 1.1e-3, running=True) == 1e-5
    assert named.following(1e-5, 4e-3, running=True) == 2.5e-6
    assert 2.5e-6 < named.following(2.5e-6, 6e-4, running=True) < 5e-6
    assert named.following(1e-5, 6e-4, running=True) == 1e-5
    assert named.following(3e-5, 0.0, running=False) == 4e-5
    assert default.following(1e-5, 0.0, running=False) == 1e-5
    assert Accuracy.chosen(1e-4, None, 2e-3).following(1e-4, 1.0, running=True) == 1e-4


def test_a_threshold_and_a_force_error_are_refused_together():
    with pytest.raises(InputError, match="force_error.*cannot both be set"):
        next(sparsemd.simulate(water(), threshold=1e-5, force_error=1e-3))


@pytest.mark.parametrize("dynamics", ["xl", "xl-matrix", "bomd"])
def test_checks_measure_the_error_and_change_nothing(dynamics):
    settings = {"solver": "sparse", "threshold": 1e-4, "steps": 4, "frame_every": 4, "dynamics": dynamics}
    plain, checked = run(water(), **settings), run(water(), check_every=2, **settings)
    errors = column(checked, "force_error")
    assert np.isnan(column(plain, "force_error")).all() and np.isfinite(errors).tolist() == [True, False] * 2 + [True]
    assert np.array_equal(plain[-1].frame.forces, checked[-1].frame.forces)
    exact = ground_state(water(), solver="dense").forces
    assert errors[0] == pytest.approx(abs(checked[0].frame.forces - exact).max(), rel=0.4)


@pytest.mark.parametrize("dynamics", ["xl", "xl-matrix"])
def test_a_run_resumes_exactly_across_changes_of_the_threshold(dynamics, tmp_path, monkeypatch):
    monkeypatch.setattr(Accuracy, "following", lambda _, now, __, running: 0.8 * now if running else now)  # each time
    settings = {"solver": "sparse", "force_error": 4e-3, "check_every": 2, "dynamics": dynamics, "threads": 1}
    settings |= {"temperature": 300, "seed": 1}
    whole = list(sparsemd.simulate(water(), steps=8, **settings))
    assert len(set(column(whole, "threshold"))) > 2 and column(whole, "force_error")[::2].max() < 4e-3
    assert any(event.kind == "threshold" for step in whole for event in step.events)
    list(sparsemd.simulate(water(), tmp_path / "run.h5", steps=2, **settings))
    for total in (5, 8):
        assert main(["resume", str(tmp_path / "run.h5"), "--steps", str(total)]) == 0
    with RunReader(tmp_path / "run.h5") as resumed:
        for name in ("total_energy", "threshold", "force_error"):
            np.testing.assert_array_equal(resumed.column(name), column(whole, name))


@pytest.mark.parametrize("stop", [0, 2])
def test_the_default_keeps_watching_after_a_resume(stop, tmp_path, monkeypatch):
    """Its record has a threshold, as programs expect, but that is not taken for the user's."""
    monkeypatch.setattr("sparsemd.systems.tight_binding.error_from", lambda *_: 1.6e-3)
    path = tmp_path / "run.h5"
    list(sparsemd.simulate(water(), path, solver="sparse", steps=stop, check_every=2, threads=1))
    assert main(["resume", str(path), "--steps", "5"]) == 0
    with RunReader(path) as resumed:
        thresholds = resumed.column("threshold")
        assert resumed.settings["threshold"] == thresholds[0] < 1e-5 and resumed.settings["force_error"] is None
        assert resumed.force_goal() == 2e-3
        assert thresholds[5] < thresholds[3] < thresholds[2] == thresholds[0]


def test_a_set_up_that_is_repeated_without_the_trial_of_auto_comes_out_the_same(tmp_path):
    atoms, settings = BOXES["water"][0], {"temperature": 300, "seed": 1, "threads": 1}
    whole = list(sparsemd.simulate(atoms, steps=2, **settings))
    list(sparsemd.simulate(atoms, tmp_path / "run.h5", steps=0, **settings))
    assert main(["resume", str(tmp_path / "run.h5"), "--steps", "2"]) == 0
    with RunReader(tmp_path / "run.h5") as resumed:
        assert resumed.settings["solver"] == "sparse"
        np.testing.assert_array_equal(resumed.column("total_energy"), column(whole, "total_energy"))


def test_a_run_file_brings_its_charges(tmp_path):
    atoms, settings = BOXES["reacting"]
    list(sparsemd.simulate(atoms, tmp_path / "run.h5", solver="sparse", steps=2, frame_every=2, threads=1, **settings))
    known = read_atoms(tmp_path / "run.h5")
    bare = Atoms(known.numbers, known.positions, cell=known.cell, pbc=True)
    warm, cold = (ground_state(one, solver="sparse", **settings) for one in (known, bare))
    assert warm.scf_iterations <= cold.scf_iterations - 3
    assert warm.charges == pytest.approx(cold.charges, abs=3e-4)
    write_atoms(tmp_path / "last.xyz", known)
    assert "sparsemd_charges" not in (tmp_path / "last.xyz").read_text() and "sparsemd_charges" in known.arrays


def test_a_damaged_checkpoint_leaves_the_last_frame_as_a_start(tmp_path):
    last = list(sparsemd.simulate(water(), tmp_path / "run.h5", steps=2, frame_every=2))[-1].frame
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["checkpoint/state"][100:200] = 7
    with RunReader(tmp_path / "run.h5") as reader:
        pytest.raises(InputError, reader.checkpoint)
        assert reader.force_goal() is None
    assert read_atoms(tmp_path / "run.h5").arrays["sparsemd_charges"] == pytest.approx(last.charges, abs=1e-6)
