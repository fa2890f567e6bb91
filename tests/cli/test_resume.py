"""Real runs through the command line: stopped, killed, moved, and resumed bit for bit."""

import json
import re
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from ase.build import molecule

import ellpack
from sparsemd import simulate
from sparsemd.cli.main import main
from sparsemd.io.production import Production
from sparsemd.io.run_reader import RunReader
from sparsemd.settings import Settings
from tests.support import EXAMPLES, launcher, parameters, python, sparsemd

RUN = ["run", str(EXAMPLES / "nitromethane-7.xyz"), "--temperature=600", "--seed=3", "--threads=1"]
RUN += ["--frame-every=2", "--checkpoint-every=6"]
PHYSICS = [
    "step",
    "time",
    "potential_energy",
    "kinetic_energy",
    "conserved_energy",
    "pressure",
    "residual",
    "kernel_rank",
]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(first, second):
    with RunReader(first) as one, RunReader(second) as other:
        for name in PHYSICS:
            np.testing.assert_array_equal(one.column(name), other.column(name), name)
        assert one.frame_count == other.frame_count
        assert [e for e in one.events if e.kind == "guard"] == [e for e in other.events if e.kind == "guard"]
        for index in range(one.frame_count):
            np.testing.assert_equal(vars(one.frame(index)), vars(other.frame(index)))


@pytest.mark.parametrize(
    "flags",
    [
        "--solver=dense --thermostat=langevin --pressure=0",
        "--solver=sparse --thermostat=csvr --preconditioner=exact",
    ],
)
def test_bit_for_bit(flags):
    assert main([*RUN, *flags.split(), "--steps=16", "--output=whole.h5"]) == 0
    assert main([*RUN, *flags.split(), "--steps=6"]) == 0
    assert main(["resume", "run.h5", "--steps=16"]) == 0
    assert_same("whole.h5", "run.h5")


def test_time_limits_change_nothing_though_the_guard_goes_back_across_them():
    molecule("CH3OH").write("methanol.xyz")
    words = ["run", "methanol.xyz", "--temperature=2000", "--seed=1", "--timestep=0.8", "--guard-energy=0.5"]
    assert main([*words, "--steps=23", "--output=whole.h5"]) == 0
    with RunReader("whole.h5") as whole:
        trouble = max(int(re.match(r"At step (\d+)", event.message)[1]) for event in whole.events)
    assert main([*words, f"--steps={trouble - 1}"]) == 0
    for _ in range(2):
        assert main(["resume", "run.h5", "--steps=23", "--time-limit=1e-9"]) == 75
        with RunReader("run.h5") as reader:
            assert reader.frame_step(-1) == reader.checkpoint_step == reader.step_count - 1 < trouble - 1
    assert main(["resume", "run.h5", "--time-limit=none"]) == 0
    assert_same("whole.h5", "run.h5")


def test_the_last_step_has_a_frame_for_as_long_as_it_is_the_last():
    def frames():
        with RunReader("run.h5") as reader:
            return [reader.frame_step(index) for index in range(reader.frame_count)]

    assert main([*RUN, "--steps=3"]) == 0 and frames() == [0, 2, 3]
    assert main(["resume", "run.h5"]) == 0 and frames() == [0, 2, 3]
    assert main(["resume", "run.h5", "--steps=5"]) == 0 and frames() == [0, 2, 4, 5]
    assert [step.frame is not None for step in simulate("run.h5", steps=3, frame_every=2)] == [True, False, True, True]


def test_a_run_that_recorded_a_setting_without_effect_goes_on():
    settings = Settings(steps=2, thermostat_time=20, stage=[{"steps": 1}, {"steps": 1, "temperature": 900}])
    with Production.start("run.h5", settings, ellpack.world(), molecule("H2O")) as run:
        list(run.steps())
    assert main(["resume", "run.h5", "--steps=4"]) == 0


def test_bit_for_bit_on_two_ranks_and_close_on_one():
    command = [*RUN, "--solver=sparse", "--thermostat=langevin"]
    assert sparsemd(*command, "--steps=10", "--output=whole.h5", ranks=2).returncode == 0
    assert sparsemd(*command, "--steps=6", ranks=2).returncode == 0
    shutil.copy("run.h5", "one.h5")
    summary = json.loads(sparsemd("resume", "run.h5", "--steps=10", "--json", ranks=2).stdout)
    assert_same("whole.h5", "run.h5")
    assert (summary["atoms"], summary["ranks"], summary["steps"], summary["solver"]) == (49, 2, 10, "sparse")
    assert min(summary["bytes_sent_per_step"], summary["products_per_step"], summary["row_entries"]) > 0
    assert sum(summary["seconds_per_phase"].values()) == pytest.approx(summary["seconds_per_step"], rel=0.01)
    assert main(["resume", "one.h5", "--steps=10"]) == 0
    with RunReader("whole.h5") as two, RunReader("one.h5") as one:
        np.testing.assert_allclose(one.frame(-1).positions, two.frame(-1).positions, atol=1e-5)
        drift = np.polyfit(two.column("time") / 1e3, two.column("conserved_energy") * 1e3 / 49, 1)[0]
    assert summary["drift"] == pytest.approx(drift, rel=1e-4)


def test_kills_and_a_full_disk_change_nothing(tmp_path):
    assert main([*RUN, "--steps=6"]) == 0
    command = [sys.executable, "-m", "sparsemd", "resume", "run.h5", "--steps=1e6"]
    for _ in range(2):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as job:
            size = (tmp_path / "run.h5").stat().st_size
            while job.poll() is None and (tmp_path / "run.h5").stat().st_size < size + 40_000:
                time.sleep(0.01)
            job.kill()
        assert job.returncode == -signal.SIGKILL
    limit = (tmp_path / "run.h5").stat().st_size + 150_000
    full = sparsemd(*command[3:], preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert full.returncode == 1 and "sparsemd resume run.h5" in full.stderr and "Traceback" not in full.stderr
    with RunReader("run.h5") as reader:
        total = f"--steps={reader.step_count + 5}"
    assert main(["resume", "run.h5", total]) == main([*RUN, total, "--output=whole.h5"]) == 0
    assert_same("whole.h5", "run.h5")


def test_a_full_disk_stops_all_ranks_with_one_message(tmp_path):
    assert main([*RUN, "--steps=6"]) == 0
    script = (
        "import os, resource, sys, ellpack; from sparsemd.cli.main import main; ellpack.world();"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize('run.h5') + 150_000,) * 2);"
        "sys.exit(main(['resume', 'run.h5', '--steps=1e6']))"
    )
    full = python("-c", script, ranks=2)
    assert full.returncode == 1 and full.stderr.count("sparsemd resume run.h5") == 1 and "Traceback" not in full.stderr
    with RunReader("run.h5") as reader:
        total = f"--steps={reader.step_count + 2}"
    assert main(["resume", "run.h5", total]) == 0


def test_a_moved_folder_resumes_and_changed_parameters_do_not(tmp_path, capsys):
    shutil.copytree(parameters("lanl1"), "old/set")
    assert main([*RUN, "--model=old/set", "--steps=2", "--output=old/run.h5"]) == 0
    shutil.move("old", "new")
    assert main(["resume", "new/run.h5", "--steps=4"]) == 0
    table = tmp_path / "new/set/electrons.dat"
    words = (lines := table.read_text().splitlines())[2].split()
    lines[2] = " ".join([*words[:3], str(float(words[3]) + 0.01), *words[4:]])
    table.chmod(0o644)
    table.write_text("\n".join(lines))
    before = (tmp_path / "new/run.h5").read_bytes()
    assert main(["resume", "new/run.h5", "--steps=6"]) == 2
    assert "parameter" in capsys.readouterr().err.splitlines()[-1]
    assert (tmp_path / "new/run.h5").read_bytes() == before


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_ends_the_set_up_at_once_and_a_resume_makes_it_again(ranks, capsys):
    words = [*RUN, "--solver=sparse", "--mixer=linear", "--mixing=0.1", "--scf-tolerance=0.002", "--steps=2"]
    command = [*launcher(ranks), sys.executable, "-m", "sparsemd", *words, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if line.startswith("SCF"))
        job.send_signal(signal.SIGTERM)
        rest, stopped = job.stderr.read(), json.loads(job.stdout.read())
    assert job.returncode == 75 and stopped["stopped"] == "SIGTERM" and "sparsemd resume run.h5" in rest
    assert rest.count("SCF") < 20
    for refused in (["report", "run.h5", "--output=report.html"], ["export", "run.h5", "--output=frames.xyz"]):
        assert main(refused) == 2 and "holds no step yet" in capsys.readouterr().err
    assert main(["resume", "run.h5", "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("SCF") > 30 and json.loads(printed.out).keys() == stopped.keys()
    assert main([*words, "--output=whole.h5"]) == 0
    assert_same("whole.h5", "run.h5")
