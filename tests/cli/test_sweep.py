import contextlib
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from ase.units import kB

from sparsemd.cli.main import main
from sparsemd.cli.sweep_runs import rounds
from sparsemd.io.production import Production
from sparsemd.io.run_reader import RunReader
from sparsemd.io.sweep_folder import SweepFolder
from sparsemd.stopping import StopRequest
from tests.analysis.synthetic import Parsed, frame, read_csv, write_run
from tests.support import EXAMPLES, sparsemd

WATER = "3\n\nO 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water.xyz").write_text(WATER)


@pytest.fixture
def sweep(capsys, no_drawing):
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


def test_replicas_have_seeds_of_their_own_and_more_can_follow(sweep, tmp_path):
    words = "--temperature 300 --steps 3 --seed 5"
    sweep(f"--vary charge=0,2 --replicas 1 {words}")
    timings = read("sweep/charge-0-replica-1.h5", "seconds")
    runs = sweep(f"--vary charge=0,2 --replicas 3 {words}")["runs"]
    assert [(run["value"], run["replica"]) for run in runs] == [(value, k) for value in (0, 2) for k in (1, 2, 3)]
    assert len({run["seed"] for run in runs}) == len({read(f"sweep/{run['file']}")[-1] for run in runs}) == 6
    assert read("sweep/charge-0-replica-1.h5", "seconds") == timings
    assert main(["run", "water.xyz", "--temperature=300", "--steps=3", f"--seed={runs[1]['seed']}", "--threads=1"]) == 0
    assert read("run.h5") == read(f"sweep/{runs[1]['file']}")

    samples = np.array([read(f"sweep/{run['file']}", "temperature") for run in runs[:3]])
    rows = read_csv((tmp_path / "sweep/csv/mean_temperature.csv").read_text(encoding="utf-8"))[:4]
    mean, top = ([float(row[f"temperature (K){end}"]) for row in rows] for end in ("", ", to"))
    assert mean == pytest.approx(samples.mean(axis=0))
    assert top == pytest.approx(samples.mean(axis=0) + 4.30265 * samples.std(axis=0, ddof=1) / 3**0.5)


def test_teams_of_ranks_go_on_with_stopped_replicas_and_get_the_same(sweep, monkeypatch):
    """Five are left for three ranks: first one each, and then two ranks share one."""
    words = "--replicas 6 --temperature 300 --thermostat langevin --steps 6 --seed 1 --threads 1"
    polls = iter(range(1000))
    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "reason", lambda _, *limit: "SIGTERM" * (bool(limit) and next(polls) >= 11))
        assert [run["status"] for run in sweep(words, 75)["runs"]] == ["done", "stopped", *["waiting"] * 4]
    done = sparsemd("sweep", "water.xyz", *words.split(), "--json", ranks=3)
    assert done.returncode == 0 and "3 side by side" in done.stderr and "2 side by side" in done.stderr, done.stderr
    assert all(run["peak_memory_bytes"] > 1e7 for run in json.loads(done.stdout)["runs"])
    for run in sweep(f"{words} -o alone")["runs"]:
        assert read(f"sweep/{run['file']}") == pytest.approx(read(f"alone/{run['file']}"), abs=1e-6)


def test_the_checks_that_replicas_fail_are_summed_up(sweep, tmp_path):
    sweep("--replicas 2 --temperature 3000 --timestep 1.5 --no-guard --steps 8 --seed 1")
    text = Parsed(tmp_path / "sweep" / "report.html").text
    assert "2 of 2 finished runs did not pass" in text and "In 2 of them, first in replica 1: The conserved" in text


def test_teams_get_equal_work():
    assert list(rounds([9, 1, 4, 4, 7], 2)) == [[[0], [1, 2, 3]], [[4]]]
    assert (list(rounds([5, 5], 8)), list(rounds([5, 5], 1)), list(rounds([], 2))) == ([[[0], [1]]], [[[0, 1]]], [])


def test_the_work_of_dealing_runs_out_is_linear():
    class Counted(list):
        reads = 0

        def __getitem__(self, index):
            self.reads += 1
            return super().__getitem__(index)

    (shares,) = rounds(left := Counted([5] * 1000), 4)
    assert list(map(len, shares)) == [250] * 4 and left.reads <= 2 * len(left)


def test_a_sweep_of_temperatures_gives_the_activation_energy(sweep, tmp_path, monkeypatch):
    """The runs are made up: 200 O2 decay with E = 1 eV, and A = 3e14/s."""

    def start(path, settings, *_):
        rate, generator = 0.3 * np.exp(-1 / (kB * settings.temperature)), np.random.default_rng(settings.seed)
        lives, row = generator.exponential(1 / rate, 200), np.outer(np.arange(400), [1.2, 0, 0])

        def frames(step):
            return frame(400, {(2 * k, 2 * k + 1): 1.5 for k in np.flatnonzero(lives > 5 * step)}, positions=row)

        columns = {"temperature": np.full(61, settings.temperature)}
        write_run(path, [8] * 400, 60, frames, columns, frame_every=3, timestep=5)
        return contextlib.nullcontext(SimpleNamespace(steps=lambda _: (), stopped=""))

    monkeypatch.setattr(Production, "start", start)
    monkeypatch.setattr(SweepFolder, "reached", lambda folder, key: 60 if folder.run_file(key).exists() else -1)
    found = sweep("--vary temperature=2000,2500,3000 --replicas 2 --steps 60 --seed 1")
    energy = found["activation"]["decay"]["energy"]
    assert 0.75 < energy["low"] < 1 < energy["high"] < 1.25
    cold, _, hot = found["states"]
    assert (cold["halved"], cold["half_time"]["value"], hot["halved"]) == (0, None, 2)
    assert hot["half_time"]["value"] == pytest.approx(np.log(2) / 300 * np.exp(1 / (kB * 3000)), rel=0.15)
    page = Parsed(tmp_path / "sweep" / "report.html")
    (reaction,) = read_csv(page.downloads["activation_energies.csv"])
    assert reaction["reaction"] == "O2 → 2 O" and abs(float(reaction["E (eV)"]) - 1) < float(reaction["E ± (eV)"])
    assert f"decay: {energy['value']:.2f} ±" in page.text and len(read_csv(page.downloads["arrhenius_decay.csv"])) == 5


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
        ("--steps 1", "something to vary"),
        ("--replicas 0", "at least 1"),
        ("--replicas 2", "would all be the same"),
        ("--replicas 2 --vary seed=1,2", "choose the seeds"),
        ("--vary seed=1,2 --skip 1", "ends at 0.25 ps"),
        ("--vary seed=1,2 -o water.xyz", "a file has that name"),
    ],
)
def test_refusals_come_before_any_work(sweep, tmp_path, words, message):
    assert message in sweep(words, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["water.xyz"]
