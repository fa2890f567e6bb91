"""Nothing is destroyed that the user did not name, a refusal changes no file, and a signal leaves no draft."""

import os
import signal
import subprocess
import sys

import ase.io
import pytest
from ase.build import molecule
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sparsemd.cli.main import main
from sparsemd.cli.pages import LIST
from sparsemd.cli.terminal import COMPILING
from sparsemd.errors import InputError
from tests.analysis.synthetic import write_run
from tests.folders import contents
from tests.support import launcher, python

SWEEP = "sweep in.xyz --steps 1 --threads 1 -o s"
# What each command is given, and the names of its earlier output and of a new one.
COMMANDS = {
    "energy in.xyz": None,
    "run in.xyz --steps 1 --overwrite -o": ("run.h5", "new.h5"),
    "relax in.xyz --overwrite -o": ("relaxed.xyz", "new.xyz"),
    "sweep in.xyz --steps 1 --vary timestep=0.25,0.5 --overwrite -o": ("s", "new/s"),
    "sweep in.xyz --steps 1 --vary seed=1,2 --overwrite -o": ("s", "."),
    "scale in.xyz --overwrite -o": ("scaling", "new/scaling"),
}
FAULTS = [  # of any calculation: in the flags, the settings, the structure, the model and the set-up
    "--no-such-flag",
    "--timestep 0",
    "--model 3obb",
    "--model no/folder",
    "--repeat 2 2 2",
    "--thermostat csvr",
    "--elements Xx",
    "--max-angular-momentum O=d",
    "--hubbard-derivatives O=-0.1 --third-order",
]
OTHER_REFUSALS = [
    "run gold.xyz --overwrite",
    "run in.xyz --overwrite --memory-limit 1e-6",
    "run in.xyz --overwrite --charge 40",
    "run run.h5 --overwrite",
    "resume run.h5 --steps 0",
    "resume run.h5 --model hartree-fock",
    "resume s/timestep-0.5.h5 --steps 0",
    "relax gold.xyz -o relaxed.xyz --overwrite",
    "build water --molecules 2 --density 1e4 --output relaxed.xyz --overwrite",
    "build gold.xyz nothing --molecules 1 1 --output relaxed.xyz --overwrite",
    "export run.h5 -o relaxed.xyz --format mustem --overwrite",
    "export run.h5 -o frame-{step}.xyz",
    "export run.h5 -o hard-link.h5 --format extxyz --overwrite",
    "report run.h5 --csv numbers",
    "report run.h5 --csv numbers --overwrite --skip 9",
    "report run.h5 in.xyz --csv new/numbers --overwrite",
    "report run.h5 --csv numbers --overwrite -o numbers/temperature.csv",
    "report run.h5 --csv new/numbers -o new/numbers/temperature.csv",
    "sweep gold.xyz --vary seed=1,2 -o s --overwrite",
    "sweep s/timestep-0.5.h5 --vary seed=1,2 -o s --overwrite",
    "sweep in.xyz --steps 1 --vary model=chno,3obb -o s --overwrite",
    "sweep in.xyz --steps 1 --vary charge=0,40 -o s --overwrite",
    "sweep in.xyz --steps 1 --vary structure=in.xyz,gold.xyz -o s --overwrite",
    "sweep in.xyz --steps 1 --vary structure=in.xyz,missing.xyz -o new/s",
    "sweep in.xyz --steps 1 --vary pressure=none,1 --temperature 300 -o s --overwrite",
    "sweep in.xyz --steps 0 --vary timestep=0.1,0.5 -o s",
    "sweep in.xyz --steps 1 --vary timestep=0.1,0.5 --model 3obb -o s",
    "scale gold.xyz -o scaling --overwrite",
    "scale in.xyz -o scaling",
]


def do(words):
    return main(words.split())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_drawing):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.xyz", molecule("H2O"))
    return tmp_path


@st.composite
def faulty_calculations(draw):
    command = draw(st.sampled_from(list(COMMANDS)))
    output = draw(st.sampled_from(COMMANDS[command] or [""]))
    faults = draw(st.lists(st.sampled_from(FAULTS), min_size=1, max_size=2, unique=True))
    return " ".join([command, output, *faults])


def test_a_refused_command_leaves_earlier_results_byte_for_byte(folder, fake_scale, capsys):
    (folder / "gold.xyz").write_text("2\n\nAu 0 0 0\nAu 2.5 0 0\n")
    for name in ("relaxed.xyz", "frame-2.xyz", "run.h5.new", "notes.txt"):
        (folder / name).write_text("mine")
    assert do("run in.xyz --steps 2 --frame-every 1 --threads 1") == do("report run.h5 --csv numbers") == 0
    assert do(f"{SWEEP} --vary timestep=0.25,0.5") == fake_scale("--ranks 1,2") == 0
    os.link("run.h5", "hard-link.h5")
    before = contents(folder)

    def check(words):
        assert do(words) == 2, words
        assert capsys.readouterr().err.count("sparsemd: error: ") == 1
        assert contents(folder) == before, words

    for words in OTHER_REFUSALS:
        check(words)
    assert fake_scale("--ranks 7 --overwrite") == fake_scale("--ranks 7 -o new/scaling") == 2  # by its first run
    assert capsys.readouterr().err.count("Too many ranks") == 2 and contents(folder) == before
    settings(max_examples=120, suppress_health_check=list(HealthCheck))(given(faulty_calculations())(check))()


def test_a_refusal_in_the_scf_leaves_the_earlier_sweep_and_is_a_failure_later(folder, monkeypatch):
    def refuse(*_):
        raise InputError("Too many atoms.")

    assert do(f"{SWEEP} --vary seed=1") == 0
    before = contents(folder)
    assert do(f"{SWEEP} --vary scf_max_iterations=1 --overwrite") == 1 and contents(folder) == before
    monkeypatch.setattr("sparsemd.dynamics.simulation.Simulation._start", refuse)
    assert do(f"{SWEEP} --vary seed=2 --overwrite") == 2 and contents(folder) == before
    assert do(f"{SWEEP} --vary seed=2 -o other") == 1


def test_a_refusal_after_a_file_has_changed_is_a_failure(monkeypatch):
    def refuse(*_):
        raise InputError("No room.")

    monkeypatch.setattr("sparsemd.cli.summary._summarise", refuse)
    assert do("run in.xyz --steps 0") == 1


def test_the_parts_of_a_report_replace_the_earlier_ones_and_nothing_else(folder, capsys):
    write_run("a.h5", [1, 1], 4, columns={"gap": [1.0] * 5, "pressure": [1.0] * 5, "temperature": [1.0] * 5})
    write_run("b.h5", [1, 1], 4, columns={"temperature": [2.0] * 5})
    (numbers := folder / "numbers").mkdir()
    (folder / "thesis.csv").write_text("mine")
    (numbers / "temperature.csv").symlink_to(folder / "thesis.csv")
    assert do("report a.h5 --csv numbers") == 2 and "temperature.csv exists" in capsys.readouterr().err
    assert do("report a.h5 --csv numbers -o a.html --overwrite") == 0 and (numbers / "gap.csv").exists()
    mine = {"pressure.csv": b"edited", "fit.csv": b"mine", "gap.png": b"my plot"}
    for name, text in mine.items():
        (numbers / name).write_bytes(text)
    assert do("report b.h5 --csv numbers --overwrite") == do("report b.h5 --csv alone") == 0
    assert contents(numbers) == contents(folder / "alone") | mine and (folder / "thesis.csv").read_text() == "mine"
    (numbers / LIST).unlink()
    assert do("report a.h5 --csv numbers -o other.html --overwrite") == 2
    assert "may be a part of it" in capsys.readouterr().err


def test_a_new_sweep_removes_the_whole_earlier_one_and_no_file_of_the_user(folder):
    assert do(f"{SWEEP} --vary timestep=0.25,0.5 --replicas 2 --temperature 300") == 0
    mine = dict.fromkeys(("notes.h5", "seed-1.h5", "timestep-0.5-replica-1.h5", "csv/fit.csv", "csv/gap.csv"), b"mine")
    for name, text in mine.items():
        (folder / "s" / name).write_bytes(text)
    assert do(f"{SWEEP} --vary seed=1 --overwrite") == do(f"{SWEEP} --vary seed=1 -o alone") == 0
    assert do(f"{SWEEP} --vary seed=1") == 0
    found = contents(folder / "s")
    assert found.items() >= mine.items()
    assert found.keys() == contents(folder / "alone").keys() | mine.keys() | {"seed-1_2.h5", "csv/gap.2.csv"}


def test_a_new_scaling_study_does_the_same(folder, fake_scale):
    assert fake_scale("--ranks 1,2,4") == 0
    mine = dict.fromkeys(("fit.csv", "logs/notes.log", "logs/size-9-ranks-9.log"), b"mine")
    for name, text in mine.items():
        (folder / "scaling" / name).write_bytes(text)
    assert fake_scale("--cell 9 --sizes 1,2 --overwrite") == fake_scale("--cell 9 --sizes 1,2 -o alone") == 0
    assert contents(folder / "scaling").keys() == contents(folder / "alone").keys() | mine.keys()


@pytest.mark.parametrize(
    "name",
    [
        "s/report.html",
        "s/sweep.csv",
        "s/sweep.json",
        "scaling/report.html",
        "scaling/scaling.csv",
        "scaling/unfinished.json",
        "scaling/logs/warm-up.log",
    ],
)
def test_a_users_file_where_a_study_would_write_is_refused(folder, fake_scale, name):
    (folder / name).parent.mkdir(parents=True)
    (folder / name).write_text('{"my": "notes"}')
    before = contents(folder)
    status = do(f"{SWEEP} --vary seed=1 --overwrite") if name.startswith("s/") else fake_scale("--overwrite")
    assert status == 2 and contents(folder) == before


def test_the_second_file_of_a_format_does_not_replace_the_users(folder):
    write_run("run.h5", [1, 1], 20)
    (folder / "frames.arc").write_text("mine")
    assert do("export run.h5 -o frames.xtd --overwrite") == 2 and (folder / "frames.arc").read_text() == "mine"


SIGNALLED = """
import os, signal, sys
from sparsemd.cli.main import main
from sparsemd.io.outputs import Outputs

def scratch(*words, made=[], make=Outputs.scratch):
    made.append(make(*words))
    if len(made) == 2:
        os.kill(os.getpid(), signal.SIGTERM)
    return made[-1]

Outputs.scratch = scratch
main(sys.argv[1:])
"""


@pytest.mark.parametrize("words", ["export run.h5 -o {step}.xyz", "report run.h5 --csv new/numbers"])
def test_a_signal_leaves_nothing(folder, words):
    write_run("run.h5", [1, 1], 20)
    before = contents(folder)
    assert python("-c", SIGNALLED, *words.split()).returncode == -signal.SIGTERM
    assert contents(folder) == before


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.thorough)])
def test_the_first_run_says_that_it_compiles_and_a_signal_stops_that(folder, tmp_path_factory, capsys, ranks):
    cache = tmp_path_factory.mktemp("cache")
    command = [*launcher(ranks), sys.executable, "-m", "sparsemd", "run", "in.xyz", "--steps=1"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as job:
        next(line for line in job.stderr if COMPILING in line)
        job.send_signal(signal.SIGTERM)
        rest = job.stderr.read()
    assert job.returncode == 75 and rest.count("Stopped by SIGTERM") == 1
    assert COMPILING not in rest and "Traceback" not in rest
    pieces = [path for path in cache.rglob("*") if path.is_file() and path.stat().st_size]
    assert len(pieces) < 12  # the first iteration of the SCF needs several times as many
    assert set(contents(folder)) <= {"in.xyz", "run.h5"}
    if ranks == 1:
        assert do("resume run.h5") == do("run in.xyz --steps=1 --overwrite") == 0
        capsys.readouterr()
        assert do("run in.xyz --steps=1 --overwrite") == 0 and COMPILING not in capsys.readouterr().err
