"""A study goes on only with runs like those that it holds."""

import json
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixAtoms, FixCartesian

from sparsemd.cli import sweep_runs
from sparsemd.cli.main import main
from sparsemd.io.run_reader import RunReader
from tests.folders import contents
from tests.model.made_up import write_set
from tests.support import ROOT, sparsemd

COMMON = "in.xyz --temperature 300 --thermostat langevin --steps 2 --threads 1"
CHANGES = {
    "other masses": lambda atoms: atoms.set_masses([15.999, 2.014, 2.014]),
    "other fixed atoms": lambda atoms: atoms.set_constraint(FixAtoms([0])),
    "fixed atoms": lambda atoms: atoms.set_constraint(FixCartesian([1], [False, False, True])),
    "another structure": lambda atoms: atoms.set_cell([9, 9, 9]) or atoms.set_pbc(True),
    "velocities": lambda atoms: atoms.set_momenta(np.eye(3)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_drawing):
    monkeypatch.chdir(tmp_path)
    write_water("in.xyz")
    return tmp_path


def write_water(name, change=lambda _: None):
    change(atoms := molecule("H2O"))
    ase.io.write(name, atoms)


def sweep(words):
    return main(["sweep", *COMMON.split(), *words.split()])


@pytest.fixture
def refusal(folder, capsys):
    def message(words, command=sweep):
        capsys.readouterr()
        before = contents(folder)
        assert command(words) == 2 and contents(folder) == before
        return capsys.readouterr().err.splitlines()[-1]

    return message


def change_parameters(folder):
    """A repulsion of another strength, in a set of the same name."""
    path = next(folder.rglob("H-H.skf"))
    lines = path.read_text().splitlines()
    row = lines.index("Spline") + 2
    first, *rest = lines[row].split()
    lines[row] = " ".join([str(float(first) * 1.01), *rest])
    path.write_text("\n".join(lines) + "\n")


@pytest.fixture
def own_set(folder):
    return write_set(folder / "set")


def test_another_system_is_refused_for_more_replicas_or_other_values(refusal):
    assert sweep("--vary timestep=0.5 --replicas 1") == 0
    for cause, change in CHANGES.items():
        write_water("in.xyz", change)
        assert cause in refusal("--vary timestep=0.5 --replicas 2")
        assert cause in refusal("--vary timestep=0.25")
    write_water("in.xyz")
    assert sweep("--vary timestep=0.5 --replicas 2") == 0


def test_each_of_several_structures_must_stay(refusal):
    write_water("second.xyz")
    assert sweep("--vary structure=in.xyz,second.xyz --replicas 1") == 0
    for cause, change in CHANGES.items():
        write_water("second.xyz", change)
        assert cause in refusal("--vary structure=in.xyz,second.xyz --replicas 2")


def test_parameters_count_by_their_values_and_not_by_their_name(refusal, own_set):
    assert sweep("--vary timestep=0.5 --model set") == 0
    shutil.copytree(own_set, "renamed")
    change_parameters(own_set)
    for values in ("0.5,0.25", "0.25"):
        assert "other parameters" in refusal(f"--vary timestep={values} --model set")
    assert sweep("--vary timestep=0.5,0.25 --model renamed") == 0


def test_parameters_that_change_under_a_sweep_are_not_pooled(own_set, monkeypatch, capsys):
    run = sweep_runs.SweepRuns._run
    monkeypatch.setattr(sweep_runs.SweepRuns, "_run", lambda *words: run(*words) or change_parameters(own_set))
    assert sweep("--replicas 2 --model set") == 1 and "changed during the sweep" in capsys.readouterr().err
    assert not (own_set.parent / "sweep" / "report.html").exists()


def test_a_run_that_was_replaced_or_extended_by_hand_is_refused(refusal):
    assert sweep("--replicas 1") == 0
    assert "threshold = null, not 1e-05" in refusal("--replicas 2 --threshold 1e-5")
    assert main(["resume", "sweep/replica-1.h5", "--steps=3"]) == 0
    assert "has reached step 3" in refusal("--replicas 2")
    assert main(["run", *COMMON.split(), "--timestep=0.1", "-o", "sweep/replica-1.h5", "--overwrite"]) == 0
    assert "timestep = 0.1, not 0.25" in refusal("--replicas 2")


def test_a_report_says_what_the_settings_do_not_show(folder):
    for name, change in {"light": lambda _: None, "heavy": CHANGES["other masses"]}.items():
        write_water("in.xyz", change)
        assert main(["run", *COMMON.split(), "-o", f"{name}.h5"]) == 0
    assert main(["report", "light.h5", "heavy.h5"]) == 0
    assert "Compared with light.h5, heavy.h5 began with other masses." in (folder / "report.html").read_text()


def test_ramps_have_one_length(refusal):
    assert sweep("--temperature-end 3000 --replicas 1") == 0
    assert "takes 2 steps" in refusal("--temperature-end 3000 --replicas 2 --steps 4")
    assert sweep("--temperature-end 3000 --replicas 2") == sweep("--temperature-end 3000 --replicas 2 --steps 4") == 0
    assert "takes 2 steps" in refusal("--temperature-end 3000 --replicas 3 --steps 4")


def test_two_ranks_refuse_once(folder):
    assert sweep("--replicas 1") == 0
    write_water("in.xyz", CHANGES["other masses"])
    before = contents(folder)
    done = sparsemd("sweep", *COMMON.split(), "--replicas=3", ranks=2)
    assert (done.returncode, done.stderr.count("other masses")) == (2, 1) and contents(folder) == before


def test_a_stopped_sweep_of_the_release_goes_on(folder, capsys, refusal):
    old = shutil.copytree(ROOT / "tests/data/format-4/sweep", folder / "old")
    words = "old/water.xyz --vary timestep=0.5,0.25 --replicas 2 --temperature 300 --thermostat langevin --steps 6"

    def go_on(more=""):
        return main(["sweep", *words.split(), "--threads=1", "-o", "old", "--json", *more.split()])

    assert "kpoints" in refusal("--kpoints 2 2 2", go_on)
    done = (old / "timestep-0.5-replica-1.h5").read_bytes()
    assert go_on() == 0
    found = json.loads(capsys.readouterr().out)
    assert [(run["status"], run["steps"]) for run in found["runs"]] == [("done", 6)] * 4
    assert (old / "timestep-0.5-replica-1.h5").read_bytes() == done and not list(old.glob("csv/*.2.csv"))
    assert go_on(f"--seed {found['seed']} -o unbroken") == go_on("--replicas 3") == 0
    for run in found["runs"]:
        with RunReader(old / run["file"]) as one, RunReader(folder / "unbroken" / run["file"]) as other:
            assert one.column("total_energy") == pytest.approx(other.column("total_energy"), abs=1e-7)


def test_a_sweep_from_before_force_error_keeps_its_fixed_threshold(folder):
    assert sweep("--replicas 1 --threshold 1e-5") == 0
    record = json.loads((path := folder / "sweep/sweep.json").read_text())
    record["start"] = record.pop("starts")[""]
    record["settings"]["threshold"] = 1e-5
    del record["implied"], record["settings"]["force_error"], record["settings"]["kpoints"]
    path.write_text(json.dumps(record))
    assert sweep("--replicas 2") == sweep("--replicas 3") == 0
    with RunReader("sweep/replica-3.h5") as reader:
        assert not reader.checkpoint()["default_accuracy"]


def test_a_scaling_study_goes_on_only_with_its_own_system(refusal, fake_scale):
    assert fake_scale("--ranks 1,5 --no-warm-up") == 75
    assert "timestep = 0.25, not 0.5" in refusal("--ranks 1,5 --timestep 0.5", fake_scale)
    write_water("in.xyz", CHANGES["other masses"])
    assert "other masses" in refusal("--ranks 1,5", fake_scale)
    write_water("in.xyz")
    assert fake_scale("--ranks 1,5") == 0
