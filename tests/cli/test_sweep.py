import json
import shutil

import numpy as np
import pytest

from sparsemd.cli.main import main
from sparsemd.io.run_reader import RunReader
from sparsemd.stopping import StopRequest
from tests.analysis.synthetic import Parsed, read_csv
from tests.support import EXAMPLES, sparsemd

WATER = "3\n\nO 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water.xyz").write_text(WATER)


@pytest.fixture
def sweep(capsys, monkeypatch):
    monkeypatch.setattr("sparsemd.analysis.page.inline_svg", lambda _: "")  # drawing takes longer than these runs

    def call(words, status=0):
        assert main(["sweep", "water.xyz", "--threads", "1", "--json", *words.split()]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return call


def read(path, column="conserved_energy"):
    with RunReader(path) as reader:
        return reader.column(column).tolist()


def test_a_threshold_study_has_the_errors_that_single_points_give(sweep, tmp_path, capsys):
    box = EXAMPLES / "water-32.xyz"
    shutil.copy(box, "water.xyz")
    found = sweep("--vary threshold=1e-3,0,1e-6 --steps 2 --frame-every 2 --temperature 300")
    loose, exact, tight = found["runs"]
    assert found["loosest_threshold"] == 1e-6
    assert loose["force_error"] > 1e-3 > tight["force_error"] > exact["force_error"] == 0
    assert loose["row_entries"] < exact["row_entries"] and loose["peak_memory_bytes"] > 1e7

    def forces(structure, threshold):
        assert (
            main(["energy", str(structure), "--solver=sparse", f"--threshold={threshold}", "--threads=1", "--json"])
            == 0
        )
        return np.array(json.loads(capsys.readouterr().out)["forces"])

    assert (
        main(["export", f"sweep/{exact['file']}", "--output", "frames.xyz"]) == 0
    )  # a run file would bring its charges
    capsys.readouterr()
    errors = [np.abs(forces(start, 1e-3) - forces(start, 0)).max() for start in (box, "frames.xyz")]
    assert loose["force_error"] == pytest.approx(max(errors), rel=0.1)
    page = Parsed(tmp_path / "sweep" / "report.html")
    assert "The loosest threshold that meets a force error of 0.001 eV/Å is 1e-06" in page.text
    rows = read_csv((tmp_path / "sweep" / "sweep.csv").read_text(encoding="utf-8"))
    assert float(rows[0]["largest force error (eV/Å)"]) == pytest.approx(loose["force_error"])


def test_two_ranks_go_on_with_the_sweep_of_one(sweep):
    words = "--temperature 300 --seed 1 --steps 0 --threads 1 --json"
    sweep(f"--vary threshold=1e-3 {words}")
    done = sparsemd("sweep", "water.xyz", "--vary", "threshold=1e-3,1e-5", *words.split(), ranks=2)
    assert done.returncode == 0, done.stderr
    alone = sweep(f"--vary threshold=1e-3,1e-5 {words} -o alone")["runs"]
    errors = [run["force_error"] for run in json.loads(done.stdout)["runs"]]
    assert errors == pytest.approx([run["force_error"] for run in alone], abs=1e-4) and errors[0] > 0
    assert read("sweep/threshold-1e-05.h5") == pytest.approx(read("alone/threshold-1e-05.h5"), abs=1e-4)


def test_an_interrupted_and_moved_sweep_ends_like_an_unbroken_one(sweep, monkeypatch):
    words = "--vary timestep=0.5,0.25,0.2 --duration 2 --temperature 300 --thermostat langevin"
    polls = iter(range(1000))
    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "reason", lambda _, *limit: "SIGTERM" * (bool(limit) and next(polls) >= 10))
        first = sweep(words, 75)
    assert [run["status"] for run in first["runs"]] == ["done", "stopped", "waiting"]
    timings = read("sweep/timestep-0.5.h5", "seconds")
    shutil.move("sweep", "moved")
    resumed = sweep(f"{words} -o moved")
    assert [(run["status"], run["steps"]) for run in resumed["runs"]] == [("done", 4), ("done", 8), ("done", 10)]
    assert read("moved/timestep-0.5.h5", "seconds") == timings
    starts = set()
    for run in sweep(f"{words} --seed {first['seed']}")["runs"]:
        assert read(f"moved/{run['file']}") == read(f"sweep/{run['file']}")
        starts.add(read(f"moved/{run['file']}")[0])
    assert len(starts) == 1


def test_a_sweep_takes_more_values_and_steps_but_no_other_change(sweep, tmp_path):
    sweep("--vary thermostat=none --temperature 300 --steps 1")
    longer = sweep("--vary thermostat=none,csvr --temperature 300 --steps 2")
    assert [(run["value"], run["steps"]) for run in longer["runs"]] == [("none", 2), ("csvr", 2)]
    assert "temperature = 300.0, not 400.0" in sweep("--vary thermostat=none --temperature 400", 2)
    assert "a sweep of thermostat" in sweep("--vary charge=0,2", 2)
    (tmp_path / "water.xyz").write_text(WATER.replace("0.96", "0.97"))
    assert "another structure" in sweep("--vary thermostat=none --temperature 300", 2)
    sweep("--vary charge=2 --steps 0 --overwrite")
    assert [path.name for path in (tmp_path / "sweep").glob("*.h5")] == ["charge-2.h5"]


def test_a_value_that_fails_does_not_end_the_sweep(sweep, tmp_path):
    found = sweep("--vary scf-max-iterations=1,50 --steps 1")
    assert [run["status"] for run in found["runs"]] == ["failed", "done"]
    assert found["runs"][0]["message"] in Parsed(tmp_path / "sweep" / "report.html").text
    assert "Every run failed" in sweep("--vary scf-max-iterations=1 --steps 1", 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary treshold=0,1e-6", "Did you mean threshold"),
        ("--vary threshold", "Write it like"),
        ("--vary threshold=1e-6,-1", "at least 0"),
        ("--vary threshold=1e-6,0.000001", "twice"),
        ("--vary threshold=0 --vary seed=1", "one setting"),
        ("--vary threshold=0 --solver dense", "no threshold"),
        ("--vary force_error=1e-3,1e-2 --threshold 1e-5", "cannot both be set"),
        ("--vary threshold=1e-3,1e-4 --force-error -1", "--force-error cannot be -1"),
        ("--vary seed=1,2 --steps 2 --duration 1", "only one"),
        ("--vary seed=1,2 -o water.xyz", "a file has that name"),
    ],
)
def test_refusals_come_before_any_work(sweep, tmp_path, words, message):
    assert message in sweep(words, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["water.xyz"]
