"""A run file survives its writer's death at any moment, a full disk, and readers that come at any moment."""

import errno
import functools
import itertools
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from sparsemd.errors import CalculationError
from sparsemd.io.run_reader import RunReader
from sparsemd.io.run_writer import RunWriter
from tests.io import scripted
from tests.support import ROOT

# For each line of input, forks a writer that goes on from the last checkpoint, and says when it has been killed.
WRITERS = """
import itertools, os, sys
from sparsemd.io import run_writer
from tests.io import scripted

run_writer.COMMIT_SECONDS, run_writer._COMMIT_SHARE = 0.0, 3.0
for _ in sys.stdin:
    if os.fork() == 0:
        print(os.getpid(), flush=True)
        with run_writer.RunWriter.reopen(sys.argv[1]) as writer:
            for step in itertools.count(run_writer.RunReader(sys.argv[1]).checkpoint_step + 1):
                writer.append(scripted.step_at(step))
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def checkpoint_step(path):
    with RunReader(path) as reader:
        return reader.checkpoint_step


def go_on(path, last):
    with RunWriter.reopen(path) as writer:
        for step in range(checkpoint_step(path) + 1, last + 1):
            writer.append(scripted.step_at(step))


@pytest.fixture
def writers(tmp_path):
    """A run file, and a function that lets a real process write it until `meanwhile()` returns, then kills it."""
    path = scripted.write(tmp_path / "run.h5", 0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITERS, path], cwd=ROOT, text=True, **pipes) as parent:

        def write_and_kill(meanwhile):
            print(file=parent.stdin, flush=True)
            pid = int(parent.stdout.readline())
            try:
                meanwhile()
            finally:
                os.kill(pid, signal.SIGKILL)
            assert int(parent.stdout.readline()) == -signal.SIGKILL

        yield path, write_and_kill


def test_sigkill_at_random_moments(writers):
    path, write_and_kill = writers
    random, reached = np.random.default_rng(0), 0

    def wait(steps):
        """Until the run has gone on by `steps`, and a little longer. Progress must not depend on the machine's load."""
        while steps and checkpoint_step(path) < reached + steps:
            time.sleep(0.02)
        time.sleep(random.uniform(0, 0.08))

    for kill in range(40):
        write_and_kill(functools.partial(wait, 10 * (kill % 2)))
        before, reached = reached, scripted.assert_intact(path)
        assert reached >= before
    go_on(path, reached + 10)
    assert scripted.assert_intact(path) == reached + 10
    scripted.assert_plain_hdf5_reads(path, reached + 10)
    assert list(path.parent.iterdir()) == [path]


def test_reading_while_another_process_writes(writers):
    path, write_and_kill = writers

    def read():
        with RunReader(path) as early:
            count, seen = early.step_count, set()
            while len(seen) < 15:
                seen.add(scripted.assert_intact(path))
            assert early.column("step").tolist() == list(range(count))

    write_and_kill(read)


def test_death_at_every_write(tmp_path, monkeypatch):
    """The file as it is before, and halfway through, each write of a resume that drops steps and adds others."""
    path, states, write = scripted.write(tmp_path / "run.h5", 19), [], os.pwrite

    def recording(descriptor, data, offset):
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            states.append((path.read_bytes(), False))
            write(descriptor, data[: len(data) // 2], offset)
            states.append((path.read_bytes(), True))
        return write(descriptor, data, offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", recording)
        go_on(path, 20)
    assert len(states) > 20
    for index, (state, torn) in enumerate(states):
        path.write_bytes(state)
        if not torn:
            scripted.assert_plain_hdf5_reads(path, 10)
        if index % 3 == 0 or not 8 < index < len(states) - 8:
            assert scripted.assert_intact(path) in (10, 20)
        if index % 15 == 0:
            go_on(path, 30)
            assert scripted.assert_intact(path) == 30


@pytest.mark.parametrize("room", [0, 5_000, 40_000, 100_000, 150_000])
def test_full_disk(tmp_path, monkeypatch, room):
    path, write = scripted.write(tmp_path / "run.h5", 14), os.pwrite
    limit = path.stat().st_size + room

    def limited(descriptor, data, offset):
        if offset >= limit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data[: limit - offset], offset)

    with monkeypatch.context() as patch, pytest.raises(CalculationError, match="No space left.*sparsemd resume"):
        patch.setattr(os, "pwrite", limited)
        go_on(path, 1000)
    reached = scripted.assert_intact(path)
    scripted.assert_plain_hdf5_reads(path, reached)
    go_on(path, reached + 20)
    assert scripted.assert_intact(path) == reached + 20


def test_a_new_run_replaces_the_old_one_only_with_its_first_checkpoint(tmp_path):
    path = scripted.write(tmp_path / "run.h5", 20)
    with scripted.create(path) as writer:
        assert scripted.assert_intact(path) == 20
        writer.append(scripted.step_at(0))
        assert scripted.assert_intact(path) == 0


def test_the_folder_can_move_under_the_writer_but_the_file_must_stay(tmp_path):
    (tmp_path / "old").mkdir()
    with scripted.create(tmp_path / "old/run.h5") as writer:
        (tmp_path / "old").rename(tmp_path / "new")
        for step in range(11):
            writer.append(scripted.step_at(step))
        assert scripted.assert_intact(tmp_path / "new/run.h5") == 10
        (tmp_path / "new/run.h5").unlink()
        with pytest.raises(CalculationError, match="deleted or replaced"):
            for step in itertools.count(11):
                writer.append(scripted.step_at(step))
    assert not list((tmp_path / "new").iterdir())
