"""Outputs are checked beforehand, and replaced whole."""

import os

import pytest

from sparsemd.errors import InputError
from sparsemd.io.outputs import check_output, replacing


def test_checking_changes_nothing(tmp_path):
    (tmp_path / "old").write_text("kept")
    check_output(tmp_path / "new", False)
    check_output(tmp_path / "old", True)
    assert os.listdir(tmp_path) == ["old"] and (tmp_path / "old").read_text() == "kept"


@pytest.mark.parametrize(
    "name, message",
    [
        ("old", "--overwrite"),
        (".", "is a folder"),
        ("a/b", "no folder"),
        ("old/b", "no folder"),
        ("x" * 300, "too long"),
        ("pipe", "a pipe"),
    ],
)
def test_refusals(tmp_path, name, message):
    (tmp_path / "old").touch()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, False)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder(tmp_path):
    (tmp_path / "locked").mkdir(0o500)
    with pytest.raises(InputError, match="Permission denied"):
        check_output(tmp_path / "locked" / "a", True)


def test_a_failed_write_keeps_the_old_file_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "old").write_text("kept")
    (tmp_path / "link").symlink_to("old")
    with pytest.raises(InputError, match="No space"), replacing(tmp_path / "link") as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert (tmp_path / "old").read_text() == "kept"
    with replacing(tmp_path / "link") as scratch:
        scratch.write_text("new")
    assert (tmp_path / "old").read_text() == "new" and sorted(os.listdir(tmp_path)) == ["link", "old"]
