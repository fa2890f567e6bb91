"""macOS and Windows, as far as Linux can stand in for them."""

import errno
import fcntl
import os

import pytest

from sparsemd.io.journal import sync
from tests.support import python

WINDOWS = "import signal, sys; del signal.SIGUSR1, signal.SIGHUP; sys.modules['fcntl'] = sys.modules['resource'] = None"
SENTENCE = "sparsemd runs only on Linux and macOS; on Windows, install it within WSL.\n"


def test_windows_gets_one_sentence():
    done = python("-c", f"{WINDOWS}; from sparsemd.cli.main import main; sys.exit(main(['run']))")
    assert (done.returncode, done.stderr) == (2, f"sparsemd: error: {SENTENCE}")
    assert python("-c", f"{WINDOWS}; from sparsemd import RunReader").stderr.endswith(SENTENCE)


@pytest.mark.parametrize(("supported", "expected"), [(True, [51]), (False, [51, "fsync"])])
def test_macos_flushes_the_drive_where_the_file_system_can(monkeypatch, supported, expected):
    def control(_, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "Not supported")

    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    sync(0)
    assert calls == expected
