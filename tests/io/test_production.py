"""Starting, stopping and resuming, on the scripted stand-in for the physics."""

import shutil
import signal
import sys

import pytest
from ase import Atoms

from ellpack.comm import Communicator
from sparsemd.errors import CalculationError, InputError
from sparsemd.io.production import Production
from sparsemd.io.run_reader import RunReader
from sparsemd.settings import Settings
from tests.io import scripted


@pytest.fixture(autouse=True)
def _scripted(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sparsemd.dynamics.simulation", scripted.MODULE)
    monkeypatch.chdir(tmp_path)


def start(path="run.h5", overwrite=False, **settings):
    return Production.start(path, Settings(**{"steps": 25} | settings), Communicator(), Atoms("O"), overwrite)


def resume(path="run.h5", **changes):
    return Production.resume(path, Communicator(), changes)


def finish(run):
    return [step.row["step"] for step in run.steps()]


def story():
    with RunReader("run.h5") as reader:
        return [(event.step, event.kind) for event in reader.events if event.kind != "guard"]


def test_resume_extends_a_run_and_remembers_the_new_total():
    assert finish(start()) == list(range(26))
    assert finish(resume()) == []
    with resume(steps=40) as run:
        next(run.steps())
    assert finish(resume()) == list(range(26, 41))
    assert scripted.assert_intact("run.h5") == 40
    assert story() == [(25, "resume"), (25, "resume")]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU])
def test_a_signal_stops_after_the_step(number):
    run, handler = start(), signal.getsignal(number)
    for step in run.steps():
        if step.row["step"] == 12:
            signal.raise_signal(number)
    assert (run.stopped, run.last_step, scripted.assert_intact("run.h5")) == (number.name, 13, 13)
    assert story() == [(13, "stop")]
    assert signal.getsignal(number) is handler


def test_the_time_limit_holds_for_each_job_and_each_job_gets_on():
    assert finish(run := start(time_limit=1e-9)) == [0]
    assert "time limit" in run.stopped
    assert finish(resume()) == [1]
    assert finish(run := resume(time_limit=None))[-1] == 25
    assert not run.stopped


def test_a_failure_keeps_the_good_steps_and_is_recorded(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(CalculationError, match="blew up"):
        patch.setenv("FAULT", "calculation all 14")
        finish(start())
    assert (RunReader("run.h5").step_count, story()) == (14, [(14, "failure")])
    assert finish(resume()) == list(range(11, 26))
    assert scripted.assert_intact("run.h5") == 25


def test_refusals_leave_the_run_as_it_was(tmp_path):
    finish(start())
    before = (tmp_path / "run.h5").read_bytes()
    for attempt, message in [
        (start, "--overwrite"),
        (lambda: start(overwrite=True, structure="run.h5"), "is the input too"),
        (lambda: start("nowhere/run.h5"), "no folder"),
        (lambda: resume(steps=24), "already reached step 25"),
        (lambda: resume(timestep=1), "cannot change timestep"),
        (lambda: resume("other.h5"), "no run file other.h5"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_parameters_are_found_again_after_a_move(tmp_path):
    def model_of(path, **changes):
        finish(run := resume(path, **changes))
        return run.simulation.settings.model

    (tmp_path / "a/set").mkdir(parents=True)
    finish(start("a/run.h5", model="a/set"))
    shutil.copy("a/run.h5", "alone.h5")
    assert model_of("alone.h5") == str(tmp_path / "a/set")
    shutil.move("a", "b")
    assert model_of("b/run.h5") == str(tmp_path / "b/set")
    with pytest.raises(InputError, match="no longer at .*--model"):
        resume("alone.h5")
    assert model_of("alone.h5", model="b/set") == model_of("alone.h5") == str(tmp_path / "b/set")
