import argparse
import json
import shlex
import sys

import pytest

from sparsemd.cli.main import main
from sparsemd.cli.options import add_input, read_given
from sparsemd.cli.scale_runs import flags
from sparsemd.io.settings_file import make_settings
from sparsemd.settings import Settings
from tests.analysis.synthetic import Parsed, read_csv
from tests.support import launcher

WATER = "3\n\nO 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"

# Stands in for a launcher with its run: it notes its words, takes 1/ranks of the time, and fails on 3 ranks.
# On 5 ranks it first has the study, which is the test itself, told to stop.
LAUNCHER = """
import json, os, signal, sys, time
print(json.dumps(sys.argv[1:]), file=open("calls", "a"))
ranks = int(sys.argv[1].removeprefix("--ntasks="))
if ranks == 3:
    sys.exit("sparsemd: error: Out of memory.")
if ranks == 5 and not os.path.exists("stopped"):
    open("stopped", "w")
    os.kill(os.getppid(), signal.SIGUSR1)
    time.sleep(60)
print("a banner of the site")
print(json.dumps({"atoms": 3, "seconds_per_step": 1 / ranks}))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water.xyz").write_text(WATER)


def test_all_three_studies_run_under_mpirun(tmp_path, capsys):
    launcher(2)
    words = "scale water.xyz --cell 3.1 --repeat 2 2 2 --sizes 1,2 --ranks 1,2 --steps 2 --no-warm-up --json"
    assert main(words.split()) == 0
    runs = json.loads(capsys.readouterr().out)["runs"]
    assert [(run["mode"], run["atoms"], run["ranks"]) for run in runs] == [
        *(("size", 24, 1), ("size", 48, 1)),
        *(("strong", 48, 1), ("strong", 48, 2)),
        *(("weak", 24, 1), ("weak", 48, 2)),
    ]
    one, two = runs[2:4]
    assert two["efficiency"] == pytest.approx(one["seconds_per_step"] / two["seconds_per_step"] / 2)
    assert one["bytes_sent_per_step"] == 0 < two["bytes_sent_per_step"]
    assert (two["solver"], two["threads"]) == ("sparse", 1) and two["seconds_density"] > 0
    rows = read_csv((tmp_path / "scaling" / "scaling.csv").read_text())
    assert [int(row["peak_memory_bytes"]) for row in rows] == [run["peak_memory_bytes"] for run in runs]
    for name in ("time", "phases", "efficiency", "memory", "row_entries", "bytes"):
        assert (tmp_path / "scaling" / f"strong_{name}.png").read_bytes().startswith(b"\x89PNG")
    assert not list(tmp_path.rglob("*.h5"))
    assert main(words.split()) == 2 and "--overwrite" in capsys.readouterr().err


def test_any_launcher_can_be_named_and_neither_a_failure_nor_a_stop_loses_a_run(tmp_path, capsys):
    (tmp_path / "my launcher.py").write_text(LAUNCHER)
    command = f"{shlex.quote(sys.executable)} 'my launcher.py' --ntasks={{ranks}}"
    words = ["scale", "water.xyz", "--ranks", "5,1,3", "--launcher", command]
    assert (main(words), main([*words, "--no-warm-up"])) == (75, 1)
    assert "Out of memory." in capsys.readouterr().err
    calls = [json.loads(line)[0] for line in (tmp_path / "calls").read_text().splitlines()]
    assert calls == [f"--ntasks={ranks}" for ranks in (3, 1, 3, 5, 5)]  # the first warms up
    rows = read_csv(Parsed(tmp_path / "scaling" / "report.html").downloads["scaling.csv"])
    assert [(row["efficiency"], row["failure"]) for row in rows] == [("1", ""), ("", "Out of memory."), ("1", "")]


def test_every_kind_of_setting_reaches_the_runs(tmp_path):
    settings = Settings(
        structure=str(tmp_path / "water.xyz"),
        cell=(9, 0, 0, -1e-7, 9, 0, 0, 0, 9),
        charge=-1,
        model="my sets/3ob",
        guard=False,
        spin=True,
        threshold=1e-7,
        max_angular_momentum={"O": "p", "H": "s"},
        hubbard_derivatives={"O": -0.1575},
        spin_constants={"O": (-0.03, -0.02, -0.02, -0.01), "H": (-0.07,)},
    )
    parser = argparse.ArgumentParser()
    add_input(parser)
    assert make_settings(read_given(parser.parse_args(flags(settings)))) == settings


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--ranks 0,1", "at least 1"),
        ("--modes fast", "size, strong, weak"),
        ("--sizes 1,2", "has no cell"),
        ("--ranks 2 --launcher no-such-launcher", "was not found"),
        ("--steps 0", "nothing to time"),
    ],
)
def test_refusals_come_before_any_work(tmp_path, capsys, words, message):
    assert main(["scale", "water.xyz", *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "scaling").exists()


def test_a_run_that_compiled_is_timed_again(fake_scale, tmp_path, capsys):
    (tmp_path / "in.xyz").write_text(WATER)
    assert fake_scale("--ranks 1,6 --no-warm-up --json") == 0
    assert [run["efficiency"] for run in json.loads(capsys.readouterr().out)["runs"]] == pytest.approx([1, 1])


def test_the_first_stage_is_timed_without_what_only_later_ones_use(fake_scale, tmp_path):
    stages = "[[stage]]\nsteps = 5\n[[stage]]\nsteps = 5\nthermostat = 'csvr'\n"
    (tmp_path / "stages.toml").write_text(f"structure = 'water.xyz'\ntemperature = 300\nthermostat_time = 20\n{stages}")
    assert fake_scale("--no-warm-up", "stages.toml") == 0
