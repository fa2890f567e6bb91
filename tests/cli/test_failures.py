"""However a command ends, on however many ranks: one message, one exit status. The physics is a stand-in."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import psutil
import pytest

from sparsemd.io.run_reader import RunReader
from tests.io import scripted
from tests.support import EXAMPLES, ROOT, launcher, python

COMMAND = ("-m", "tests.io.scripted")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def run(path, *flags, ranks=1, **variables):
    arguments = ("run", EXAMPLES / "water-32.xyz", "--output", path, "--steps", 30, *flags)
    return python(*COMMAND, *arguments, ranks=ranks, cwd=ROOT, env=os.environ | variables)


def test_json_comes_once_and_costs_are_those_of_the_job(path):
    scripted.write(path, 20)
    done = python(*COMMAND, "resume", path, "--steps", 30, "--json", ranks=2, cwd=ROOT)
    summary = json.loads(done.stdout)
    with RunReader(path) as reader:
        assert summary["seconds_per_step"] == reader.column("seconds", 21).mean()
        assert summary["kernel_rank_mean"] == reader.column("kernel_rank", 1).mean()
    assert (done.returncode, summary["ranks"], summary["steps"], summary["atoms"]) == (0, 2, 30, 33)
    assert done.stderr.count("step 30/30") == done.stderr.count("Finished") == 1
    assert "\r" not in done.stderr


def test_a_terminal_gets_a_bar(path):
    scripted.write(path, 0)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = [sys.executable, *COMMAND, "resume", path, "--steps", "3"]
    done = subprocess.run(command, cwd=ROOT, stderr=terminal, stdout=subprocess.PIPE, text=True)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen), os.close(terminal)
    assert "%|" in shown and "Finished at step 3" in done.stdout


@pytest.mark.parametrize(
    ("flags", "fault", "status", "message"),
    [
        (["--timestep", "0"], "none all -1", 2, "timestep cannot be 0"),
        (["--output", "no/such/run.h5"], "none all -1", 2, "no folder"),
        ([], "calculation all 14", 1, "It blew up."),
    ],
)
def test_one_message_on_two_ranks(path, flags, fault, status, message):
    done = run(path, "--json", *flags, ranks=2, FAULT=fault)
    assert (done.returncode, done.stdout, done.stderr.count(message)) == (status, "", 1)
    assert "Traceback" not in done.stderr
    assert list(path.parent.iterdir()) == [path] * (status == 1)


def test_an_error_on_one_rank_ends_all(path):
    done = run(path, ranks=2, FAULT="memory 1 14")
    assert (done.returncode, done.stderr.count("Out of memory")) == (1, 1)
    assert "Traceback" not in done.stderr
    assert scripted.assert_intact(path) == 10


def test_a_foreign_launcher_is_caught_before_anything_is_written(path):
    done = run(path, OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK="0")
    assert done.returncode == 2 and "launcher" in done.stderr and "Traceback" not in done.stderr
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM), (2, signal.SIGUSR1)])
def test_a_signal_gives_a_checkpoint_and_status_75(path, ranks, number):
    scripted.write(path, 0)
    command = [*launcher(ranks), sys.executable, *COMMAND, "resume", path, "--steps", "1e6", "--json"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if line.startswith("step"))
        job.send_signal(number)
        summary = json.loads(job.communicate(timeout=60)[0])
    assert (job.returncode, summary["stopped"]) == (75, number.name)
    assert scripted.assert_intact(path) == summary["steps"]


@pytest.mark.parametrize(
    ("ranks", "start", "reason"), [(1, [], "SIGHUP"), (2, [], "SIGHUP"), (1, ["nohup"], "SIGXCPU")]
)
def test_a_hangup_of_every_process_stops_the_run_unless_it_is_ignored(path, ranks, start, reason):
    scripted.write(path, 0)
    command = [*start, *launcher(ranks), sys.executable, *COMMAND, "resume", path, "--steps", "1e6"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if line.startswith("step"))
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        for number in dict.fromkeys((signal.SIGHUP, signal.Signals[reason])):
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    if process.cmdline()[:1] == [sys.executable]:  # not the launcher
                        process.send_signal(number)
        try:
            output = job.communicate(timeout=60)[0]
        finally:
            job.terminate()
    assert job.returncode == 75 and f"Stopped by {reason} at step {scripted.assert_intact(path)}," in output
