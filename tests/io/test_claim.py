"""One writer at a time, without file locks."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from sparsemd.errors import CalculationError, InputError
from sparsemd.io import claim
from sparsemd.io.outputs import draft_name
from sparsemd.io.run_writer import RunWriter
from tests.folders import contents
from tests.io import scripted


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.05)
    (tmp_path / "run").mkdir()
    return scripted.write(tmp_path / "run/run.h5", 10)


def test_a_second_writer_is_refused_also_through_a_link(path):
    (link := path.with_name("link.h5")).symlink_to(path)
    with RunWriter.reopen(path):
        for opener, name in ((RunWriter.reopen, path), (scripted.create, path), (RunWriter.reopen, link)):
            with pytest.raises(InputError, match="being written by process"):
                opener(name)
    RunWriter.reopen(path).close()


def test_a_live_writer_on_another_machine_is_respected(path, monkeypatch):
    with RunWriter.reopen(path):
        monkeypatch.setattr(claim, "_machine", lambda: "another")
        monkeypatch.setattr(claim, "SILENT_BEATS", 400)
        with pytest.raises(InputError, match="being written by process"):
            RunWriter.reopen(path)


def test_a_silent_claim_is_taken_over_with_its_draft_but_not_by_a_refusal(path):
    left = json.dumps({"machine": "another", "host": "node7", "token": "5eed", "beat": "1"})
    path.with_name("run.h5.lock").write_text(left)
    path.with_name(draft_name("5eed")).write_text("half a run")
    before = contents(path.parent)
    with pytest.raises(InputError, match="too late"), RunWriter.reopen(path):
        raise InputError("too late")
    assert contents(path.parent) == before
    RunWriter.reopen(path).close()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "make",
    [
        Path.touch,
        Path.mkdir,
        os.mkfifo,
        lambda file: file.write_text("mine"),
        lambda file: file.write_text('{"pid": 1}'),
        lambda file: file.symlink_to("run.h5.notes"),
        lambda file: file.symlink_to("nowhere"),
    ],
)
def test_the_users_files_of_like_names_stay_and_the_claim_still_holds(path, make):
    path.with_name("run.h5.notes").write_text("notes")
    for ending in ("lock", "new"):
        make(path.with_name(f"run.h5.{ending}"))
    path.unlink()
    before = contents(path.parent)
    with scripted.create(path) as writer:
        writer.append(scripted.step_at(0))
        with pytest.raises(InputError, match="being written by process"):
            RunWriter.reopen(path)
    assert contents(path.parent) == before | {"run.h5": path.read_bytes()}


def test_a_file_that_appears_during_the_set_up_stays(path):
    with (
        scripted.create(late := path.with_name("late.h5")) as writer,
        pytest.raises(CalculationError, match="appeared"),
    ):
        late.write_text("mine")
        writer.append(scripted.step_at(0))
    assert late.read_text() == "mine" and set(path.parent.iterdir()) == {path, late}


def test_a_copy_of_a_folder_in_use_is_free(path):
    with RunWriter.reopen(path):
        copy = shutil.copytree(path.parent, path.parent.with_name("copy")) / "run.h5"
        with RunWriter.reopen(copy) as writer:
            writer.append(scripted.step_at(11, last=True))
    assert (scripted.assert_intact(path), scripted.assert_intact(copy)) == (10, 11)


def test_a_writer_that_was_taken_for_dead_gives_way(path):
    with RunWriter.reopen(path) as first:
        path.with_name("run.h5.lock").unlink()
        with RunWriter.reopen(path) as second:
            with pytest.raises(CalculationError, match="taken over"):
                first.append(scripted.step_at(11, last=True))
            second.append(scripted.step_at(11, last=True))
    assert scripted.assert_intact(path) == 11


HOLDER = """
import ctypes, pathlib, sys
from sparsemd.io import claim
claim.BEAT_SECONDS = 0.05
held = claim.Claim(pathlib.Path(sys.argv[1]))
libc = ctypes.PyDLL(None)  # its calls keep the GIL
libc.write(1, b"!", 1), libc.read(0, ctypes.create_string_buffer(1), 1)
"""


def test_a_writer_lives_while_a_call_holds_the_gil_and_no_longer(path, monkeypatch):
    monkeypatch.setattr(claim, "_machine", lambda: "another")
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.read(1) == b"!"
        with monkeypatch.context() as patch:
            patch.setattr(claim, "SILENT_BEATS", 400)
            for _ in range(3):
                with pytest.raises(InputError, match="being written by process"):
                    RunWriter.reopen(path)
        (heart,) = psutil.Process(job.pid).children()
        job.kill()
    while claim._start_of(heart.pid):  # it ends by itself
        time.sleep(0.01)
    RunWriter.reopen(path).close()


def test_the_beat_goes_on_without_its_process(path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(path.with_name("no-python")))
    test_a_live_writer_on_another_machine_is_respected(path, monkeypatch)
