"""A run file that was copied while it was written gives the right data or a message, and resumes if it can."""

import os
import random

import h5py
import numpy as np
import pytest

from sparsemd.cli.main import main
from sparsemd.errors import InputError
from sparsemd.io import run_writer
from sparsemd.io.run_reader import RunReader
from sparsemd.io.run_writer import RunWriter
from tests.io import scripted

LAST = 130  # by then, each index of the frames has got a new block


def checkpoint_at(step):
    """All of one length, as those of a real run may be."""
    return {"step": step, "history": np.arange(3000) + step}


@pytest.fixture(autouse=True)
def equal_checkpoints(monkeypatch):
    monkeypatch.setattr(scripted, "checkpoint_at", checkpoint_at)


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """By step: the file with the whole journal of that step's commit at its end, and the file after the commit."""
    path, states, cut = tmp_path_factory.mktemp("live") / "run.h5", {}, os.ftruncate

    def recording(descriptor, size):
        journalled = os.pread(descriptor, 1 << 24, 0)
        states[step] = journalled, journalled[:size]
        cut(descriptor, size)

    with pytest.MonkeyPatch.context() as patch, scripted.create(path) as writer:
        patch.setattr(scripted, "checkpoint_at", checkpoint_at)
        patch.setattr(os, "ftruncate", recording)
        patch.setattr(run_writer, "_BUFFER_BYTES", 0)  # each frame is a commit
        patch.setattr(run_writer, "COMMIT_SECONDS", 1e9)
        for step in range(LAST + 1):
            writer.append(scripted.step_at(step))
    return states


def after_checkpoint(data, tmp_path):
    (path := tmp_path / "whole.h5").write_bytes(data)
    with h5py.File(path) as file:
        state = file["checkpoint/state"].id
        return max((chunk := state.get_chunk_info(i)).byte_offset + chunk.size for i in range(state.get_num_chunks()))


def go_on(path, last):
    with RunWriter.reopen(path) as writer:
        with RunReader(path) as reader:
            first = reader.checkpoint()["step"] + 1
        for step in range(first, last + 1):
            writer.append(scripted.step_at(step, last=step == last))
    return first - 1


def assert_right(path):
    with RunReader(path) as reader:
        assert reader.column("seconds").tolist() == [
            scripted.step_at(i).row["seconds"] for i in range(reader.step_count)
        ]
        for index in range(reader.frame_count):
            scripted.assert_frame(reader.frame(index), scripted.frame_at(index * scripted.FRAME_EVERY))


@pytest.mark.parametrize("journalled", [False, True])
def test_a_copy_with_an_old_head_and_checkpoint_goes_on_from_there(history, tmp_path, journalled):
    early, late = history[12][1], history[LAST][not journalled]
    cut = after_checkpoint(early, tmp_path)
    (path := tmp_path / "copy.h5").write_bytes(early[:cut] + late[cut:])
    assert_right(path)
    assert go_on(path, LAST + 20) == 10
    assert scripted.assert_intact(path) == LAST + 20
    assert_right(path)
    scripted.assert_plain_hdf5_reads(path, LAST + 20)


def test_the_journal_of_a_later_commit_is_not_laid_over_old_data(history, tmp_path):
    early, late = history[12][1], history[21][0]
    (path := tmp_path / "copy.h5").write_bytes(early + late[len(early) :])
    assert RunReader(path).step_count == 13
    assert_right(path)


def test_a_copy_with_a_newer_checkpoint_says_so_and_stays_as_it_is(history, tmp_path, capsys):
    data = history[12][1][:40_000] + history[21][1][40_000:]
    (path := tmp_path / "copy.h5").write_bytes(data)
    assert main(["resume", str(path)]) == 2
    assert "copied while the run replaced its checkpoint" in capsys.readouterr().err
    assert path.read_bytes() == data
    assert_right(path)


def test_a_refused_resume_neither_writes_a_copy_anew_nor_finishes_a_commit(history, tmp_path, capsys):
    early, late = history[12][1], history[LAST][1]
    cut = after_checkpoint(early, tmp_path)
    for data in (early[:cut] + late[cut:], history[21][0]):
        (path := tmp_path / "copy.h5").write_bytes(data)
        assert main(["resume", str(path), "--steps=1"]) == 2 and "already reached" in capsys.readouterr().err
        assert path.read_bytes() == data


def test_a_whole_file_is_not_written_anew(history, tmp_path):
    for data in history[LAST - 1]:
        (path := tmp_path / "copy.h5").write_bytes(data)
        inode = path.stat().st_ino
        assert go_on(path, LAST) == LAST - 10 and path.stat().st_ino == inode


def torn_copy(history, seed):
    """Read from start to end in blocks, while the run goes on; by some programs only up to the size at the start."""
    dice, states = random.Random(seed), [state for pair in history.values() for state in pair]
    now, block, pace = dice.randrange(1, len(states)), dice.choice([4096, 1 << 15, 1 << 17]), dice.choice([2, 8, 40])
    size, data = dice.choice([len(states[now]), 1 << 30]), b""
    while piece := states[now][len(data) : min(len(data) + block, size)]:
        data += piece
        if dice.random() < block / 2e5:
            now = min(now + dice.randint(1, pace), len(states) - 1)
    return data


@pytest.mark.parametrize("seed", [*range(20), 316])  # the last is torn within an object's header
def test_any_torn_copy_is_right_or_refused(history, tmp_path, capsys, no_drawing, seed):
    (path := tmp_path / "copy.h5").write_bytes(torn_copy(history, seed))
    commands = [["export", "--output", str(tmp_path / "frames.xyz")]]
    commands += [["report", "--output", str(tmp_path / "report.html")]] * (seed % 20 == 0)
    for command in commands:
        status = main([*command, str(path)])
        assert status == 0 or (status == 2 and "copied" in capsys.readouterr().err)
        if status == 0:
            assert_right(path)
    try:
        go_on(path, LAST + 1)
    except InputError as error:
        assert "copied" in str(error)
    else:
        assert scripted.assert_intact(path) == LAST + 1
        assert_right(path)
