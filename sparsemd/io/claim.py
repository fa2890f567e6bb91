"""One writer per run file, on file systems with or without locks.

The writer owns a small file beside the run, which names its process and holds a number that changes every few
seconds. A claim from this machine holds while its process lives; one from elsewhere, while its number moves.
A file of that name which is no claim is someone else's: it stays, and the claim takes the next name.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import logging
import os
import socket
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from ..errors import InputError
from .heartbeat import DIGITS, Heartbeat
from .journal import write_at
from .outputs import draft_name

BEAT_SECONDS = 2.0
SILENT_BEATS = 15  # after which a writer on another machine counts as dead
_CLOCK_SKEW = 600.0  # seconds by which a node's clock and the file server's may differ


def _machine() -> str:
    """Alike for exactly those processes that can see each other's process numbers."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


def _start_of(pid: int) -> str | None:
    """What tells a process from a later one with its number; None if it is dead."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        if psutil.LINUX:  # ticks since boot, which setting the clock does not shift
            return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
        return str(process.create_time())
    except (psutil.Error, OSError):
        return None


class Claim:
    """The sole right to write `path`. Raises InputError if another writer has it.

    `folder` is a descriptor of the run's folder, which stays valid when the folder is moved. `draft` is a name in
    it for the writer's own use; whoever takes over from a dead writer removes that file.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._token = uuid.uuid4().hex
        self._predecessor: dict[str, Any] = {}  # the claim of a dead writer
        self.draft = draft_name(self._token)
        with contextlib.ExitStack() as undo:
            self.folder = os.open(path.parent, os.O_RDONLY)
            undo.callback(os.close, self.folder)
            self._descriptor = self._create()
            undo.callback(os.close, self._descriptor)
            undo.callback(self._remove, self._name)
            owner = {
                "host": socket.gethostname(),
                "pid": os.getpid(),
                "machine": _machine(),
                "start": _start_of(os.getpid()),
                "inode": os.fstat(self._descriptor).st_ino,
                "token": self._token,
            }
            text = json.dumps({**owner, "beat": "0" * DIGITS}).encode()
            write_at(self._descriptor, text, 0)
            with contextlib.suppress(OSError):
                os.fsync(self._descriptor)  # other nodes must see it
            self._heart = Heartbeat(self._descriptor, text.rindex(b"0" * DIGITS), BEAT_SECONDS)
            undo.pop_all()

    def is_lost(self) -> bool:
        """Whether another writer has taken over, having found this one silent."""
        return self._read().get("token", self._token) != self._token

    def release(self) -> None:
        """A refusal changes nothing, so it puts a dead writer's claim back."""
        self._heart.stop()
        with contextlib.suppress(OSError):
            self._remove(self.draft)
            if self._read().get("token") == self._token:
                self._give_up(refused=isinstance(sys.exception(), InputError))
        with contextlib.suppress(OSError):
            os.close(self._descriptor)
        os.close(self.folder)

    def _give_up(self, refused: bool) -> None:
        if self._predecessor and refused:
            write_at(self._descriptor, text := json.dumps(self._predecessor).encode(), 0)
            os.ftruncate(self._descriptor, len(text))
            return
        self._remove(self._name)
        if "token" in self._predecessor:
            self._remove(draft_name(self._predecessor["token"]))

    def _create(self) -> int:
        names = (f"{self._path.name}.lock{f'-{count}' * (count > 1)}" for count in itertools.count(1))
        self._name = next(names)
        while True:
            with contextlib.suppress(FileExistsError):
                return os.open(self._name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self.folder)
            if not self._read():
                time.sleep(BEAT_SECONDS)  # a claim is blank for a moment after it is made
            if not (owner := self._read()):
                self._name = next(names) if self._status() else self._name
            elif self._is_alive(owner) or self._read() not in (owner, {}):
                owner = self._read() or owner
                raise InputError(
                    f"{self._path} is being written by process {owner.get('pid', '?')} on {owner.get('host', '?')}. "
                    "Wait for that run or stop it, or write to another file."
                )
            elif self._read() == owner:
                self._predecessor = owner
                self._remove(self._name)

    def _remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.folder)

    def _status(self) -> os.stat_result | None:
        with contextlib.suppress(FileNotFoundError):
            return os.stat(self._name, dir_fd=self.folder, follow_symlinks=False)
        return None

    def _read(self) -> dict[str, Any]:
        """The claim on disk; empty if there is none, or the file is no claim. Opening it anew gets past NFS caches."""
        try:
            descriptor = os.open(self._name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self.folder)
            try:
                owner = json.loads(os.read(descriptor, 4096))
            finally:
                os.close(descriptor)
        except PermissionError:  # it may be another user's claim
            raise
        except (OSError, ValueError):
            return {}
        return owner if isinstance(owner, dict) and {"machine", "beat"} <= owner.keys() else {}

    def _is_alive(self, owner: dict[str, Any]) -> bool:
        if (status := self._status()) is None:
            return False
        if owner["machine"] == _machine():
            copied = owner["inode"] != status.st_ino
            return not copied and _start_of(owner["pid"]) == owner["start"]
        beats = SILENT_BEATS if time.time() - status.st_mtime < _CLOCK_SKEW else 3
        logging.getLogger("sparsemd").info(
            f"{self._path} was last written from {owner.get('host')}. "
            f"Waiting up to {beats * BEAT_SECONDS:.0f} s to see whether that run is still alive."
        )
        for _ in range(4 * beats):
            time.sleep(BEAT_SECONDS / 4)
            if (now := self._read()) != owner:
                return bool(now)
        return False
