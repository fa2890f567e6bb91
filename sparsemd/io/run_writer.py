"""Writes a run file, from one process. Steps gather in memory and reach the disk in all-or-nothing commits."""

from __future__ import annotations

import bisect
import contextlib
import json
import logging
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ..dynamics.records import COLUMNS, Event, Frame, Step
from ..errors import CalculationError, InputError
from ..geometry.fixed import Fixed
from ..settings import Settings
from . import run_layout as layout
from .claim import Claim
from .copies import can_grow, write_anew
from .journal import HEAD, Snapshot, Transaction, sync
from .outputs import note_change
from .run_reader import RunReader

_LOG = logging.getLogger("sparsemd")
COMMIT_SECONDS = 3.0
_COMMIT_SHARE = 0.01  # of the wall time, at most, for commits between checkpoints
_BUFFER_BYTES = 1 << 25


class RunWriter:
    """The only writer of a run file. Making one claims the path, but changes nothing before the first commit.

    A new file appears together with its first checkpoint, so every run file can be resumed.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._target = self.path.resolve()
        self._descriptor = -1
        self._head: bytearray | None = None  # as this writer left it
        self._system: tuple[np.ndarray, np.ndarray, str, Fixed | None] | None = None
        self._first_frame: Frame | None = None
        self._settings: Settings | None = None
        self._rewind = self._closed = self._failed = False
        self._extra_frame = False  # of the newest step
        self._next_step = 0
        self._due = 0.0
        self._clear()
        with self._refusing():
            self._claim = Claim(self._target)
        self._replaces = self._exists()

    @classmethod
    def reopen(cls, path: str | os.PathLike[str]) -> Self:
        """A writer that goes on after the last checkpoint. Its first commit drops the steps that came later.

        That commit also finishes one that was cut short, and writes a copy of a running file anew.

        A file that holds no step yet is replaced instead, after `begin`.
        """
        if not os.path.lexists(path):
            raise InputError(
                f"There is no run file {path}. Check the path. A run that ended before its step 0 has written "
                "nothing: start it again with `sparsemd run`."
            )
        RunReader(path).close()
        writer = cls(path)
        try:
            with writer._refusing(), RunReader(path) as reader:
                if not reader.step_count:
                    return writer
                reader.checkpoint()  # without one, nothing is to change
                writer._descriptor = os.open(writer._target, os.O_RDWR)
                writer._head = Snapshot(writer._descriptor).head
                writer._rewind = True
                writer._next_step = reader.checkpoint_step + 1
        except BaseException:
            writer.close()
            raise
        return writer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def begin(
        self, settings: Settings, numbers: np.ndarray, masses: np.ndarray, checksum: str, fixed: Fixed | None = None
    ) -> None:
        """Describe a new run. Step 0 comes next, with a frame and a checkpoint."""
        self._system = (numbers, masses, checksum, fixed)
        self.set_settings(settings)

    def postpone(self, settings: Settings, checkpoint: dict[str, Any]) -> None:
        """Write a file without a step, from whose `checkpoint` a resume makes the set-up."""
        numbers, nothing = checkpoint["numbers"], np.zeros_like(checkpoint["positions"])
        self.begin(settings, numbers, np.full(len(numbers), np.nan), "")
        self._first_frame = Frame(nothing, nothing, nothing, checkpoint.get("cell"), numbers, None, nothing, nothing)
        self._commit(checkpoint)

    def set_settings(self, settings: Settings) -> None:
        self._settings = settings

    def add_event(self, event: Event) -> None:
        for name in layout.EVENT_FIELDS:
            value = getattr(event, name)
            if isinstance(value, str):
                value = value.replace("\0", " ").encode(errors="backslashreplace").decode()
            self._pending[f"events/{name}"].append(np.array([value], object if name != "step" else int))

    def append(self, step: Step) -> None:
        """Add the next step. Commits if it carries a checkpoint, and otherwise every few seconds.

        An earlier step with a checkpoint, from which the guard goes on, takes the place of those from its number on.
        """
        if step.checkpoint is not None and not self._rows and 0 < step.row["step"] < self._next_step:
            self._next_step = int(step.row["step"])
        if step.row["step"] != self._next_step:
            raise ValueError(f"{self.path} needs step {self._next_step} next, not step {step.row['step']}.")
        if self._next_step == 0:
            if self._system is None or step.frame is None or step.checkpoint is None:
                raise ValueError("A run starts with begin(), and a step 0 that has a frame and a checkpoint.")
            self._first_frame = step.frame
        self._rows.append([step.row[name] for name in COLUMNS])
        if step.frame is not None:
            self._add_frame(step.frame, step.row["time"])
        for event in step.events:
            self.add_event(event)
        self._extra_frame = step.extra_frame
        self._next_step += 1
        if step.checkpoint is not None or self._pending_bytes > _BUFFER_BYTES or time.monotonic() > self._due:
            self._commit(step.checkpoint)

    def close(self) -> None:
        """Commit what is left, and give up the claim."""
        if self._closed:
            return
        try:
            if not self._failed and self._head is not None and (self._rows or self._pending or self._settings):
                self._commit(None)
        finally:
            self._closed = True
            with contextlib.suppress(OSError):
                if self._descriptor >= 0:
                    os.close(self._descriptor)
            self._claim.release()

    def _exists(self) -> bool:
        return os.access(self._target.name, os.F_OK, dir_fd=self._claim.folder)

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Check the folder, its permissions and its free space."
            ) from error

    def _open_draft(self) -> int:
        return os.open(self._claim.draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self._claim.folder)

    def _publish_draft(self) -> None:
        folder = self._claim.folder
        os.replace(self._claim.draft, self._target.name, src_dir_fd=folder, dst_dir_fd=folder)
        sync(folder)

    def _repair(self) -> None:
        """Make a reopened file fit to grow."""
        if can_grow(self._descriptor):
            Snapshot(self._descriptor).repair()
            return
        _LOG.info(f"{self.path} was copied while it was written. Writing it anew, to go on from its checkpoint.")
        old, self._descriptor = self._descriptor, self._open_draft()
        os.close(old)
        with RunReader(self.path) as reader, open(self._descriptor, "r+b", closefd=False) as draft:
            write_anew(reader, draft)
        sync(self._descriptor)
        self._publish_draft()

    def _clear(self) -> None:
        self._rows: list[list[float]] = []
        self._pending: dict[str, list[np.ndarray]] = defaultdict(list)  # blocks of rows, by dataset
        self._pending_bytes = 0

    def _add_frame(self, frame: Frame, time: float) -> None:
        blocks = {
            layout.FRAME_STEP: np.array([self._next_step]),
            layout.FRAME_TIME: np.array([time]),
            "bonds/atoms": np.array(frame.bonds, "i4").reshape(-1, 2),
            "bonds/order": np.array(frame.bond_orders, "f4"),
        }
        for field, (element, dtype, _, factor) in layout.ELEMENTS.items():
            if (value := getattr(frame, field)) is not None:
                blocks[f"{layout.TRAJECTORY}/{element}/value"] = (value[None] * factor).astype(dtype)
        for name, block in blocks.items():
            self._pending[name].append(block)
            self._pending_bytes += block.nbytes

    def _commit(self, checkpoint: dict[str, Any] | None) -> None:
        started, new = time.monotonic(), self._head is None
        self._failed = True  # until this commit is through
        try:
            if new:
                self._descriptor = self._open_draft()
            self._check_ownership()
            note_change()
            if self._rewind:
                self._repair()
            transaction = Transaction(self._descriptor)
            options = {"mode": "w", "meta_block_size": HEAD} if new else {"mode": "r+"}
            with h5py.File(transaction, libver=layout.VERSIONS, rdcc_nbytes=0, **options) as file:
                self._change(file, checkpoint)
            transaction.commit()
            if new:
                self._publish_draft()
            self._head = Snapshot(self._descriptor).head
        except OSError as error:
            cure = "start again" if new else f"go on from its last checkpoint with `sparsemd resume {self.path}`"
            raise CalculationError(
                f"Cannot write {self.path}: {error.strerror or error}. Make room on the disk, then {cure}."
            ) from error
        self._failed = self._rewind = False
        self._settings = self._first_frame = None
        self._clear()
        finished = time.monotonic()
        cost = 0.0 if checkpoint is not None else finished - started
        self._due = finished + max(COMMIT_SECONDS, cost / _COMMIT_SHARE)

    def _check_ownership(self) -> None:
        if self._head is None and not self._replaces and self._exists():
            raise CalculationError(f"A file {self.path} has appeared during the set-up. Choose another --output.")
        if self._claim.is_lost() or (self._head is not None and Snapshot(self._descriptor).head != self._head):
            raise CalculationError(f"Another process has taken over {self.path}. This one stops, to leave it intact.")
        if os.fstat(self._descriptor).st_nlink == 0:
            raise CalculationError(f"{self.path} was deleted or replaced during the run. If you moved it, resume it.")

    def _change(self, file: h5py.File, checkpoint: dict[str, Any] | None) -> None:
        if self._system is not None and self._first_frame is not None:
            layout.lay_out(file, self._first_frame, *self._system)
        if self._rewind:
            layout.upgrade(file)
            _rewind(file)
        overwrites = bool(self._rows) and _make_room(file, self._next_step - len(self._rows))
        if self._rewind or overwrites:  # tells readers to start over
            file.attrs.modify("resumes", file.attrs["resumes"] + 1)
        if self._settings is not None:
            file.attrs.modify("settings", json.dumps(self._settings.model_dump()))
            file.attrs.modify("folder", json.dumps(str(self._target.parent)))
        if self._rows:
            for name, values in zip(COLUMNS, np.array(self._rows, float).T, strict=True):
                _extend(file, f"steps/{name}", values if COLUMNS[name] else np.nan_to_num(values).astype("i8"))
        if counts := [len(orders) for orders in self._pending.get("bonds/order", [])]:
            _extend(file, "bonds/end", len(file["bonds/order"]) + np.cumsum(counts))
        for name, blocks in self._pending.items():
            _extend(file, name, np.concatenate(blocks))
        if checkpoint is not None:
            data, state = layout.pack_checkpoint(checkpoint), file["checkpoint/state"]
            state.resize((max(len(state), len(data)),))  # it never shrinks, as freed space would be lost
            state[: len(data)] = data
            counters = {"frames": len(file[layout.FRAME_STEP]) - self._extra_frame, "events": len(file["events/step"])}
            for name, value in {"step": self._next_step - 1, "bytes": len(data), **counters}.items():
                file["checkpoint"].attrs.modify(name, value)


def _extend(file: h5py.File, name: str, rows: np.ndarray) -> None:
    """Append to a dataset, through h5py's low-level calls: they take a fraction of the time."""
    if len(rows):
        dataset = h5py.h5d.open(file.id, name.encode())
        length, *shape = dataset.shape
        dataset.set_extent((length + len(rows), *shape))
        space = dataset.get_space()
        space.select_hyperslab((length,) + (0,) * len(shape), rows.shape)
        dataset.write(h5py.h5s.create_simple(rows.shape), space, np.ascontiguousarray(rows))


def _cut(file: h5py.File, steps: int, frames: int) -> None:
    """Keep this many steps and frames."""
    bond_count = file["bonds/end"][frames - 1]
    lengths = {f"steps/{name}": steps for name in COLUMNS}
    lengths |= {"bonds/atoms": bond_count, "bonds/order": bond_count}
    values = [f"{layout.TRAJECTORY}/{element}/value" for element, *_ in layout.ELEMENTS.values()]
    lengths |= dict.fromkeys((layout.FRAME_STEP, layout.FRAME_TIME, "bonds/end", *values), frames)
    for name, length in lengths.items():
        if name in file:
            file[name].resize(length, axis=0)


def _make_room(file: h5py.File, step: int) -> bool:
    """Drop what this step replaces, and a frame that the checkpoint's step had only as the last. Says if any went."""
    mark = file["checkpoint"].attrs
    if not step or step > mark["step"] + 1:
        return False
    frames = min(bisect.bisect_left(file[layout.FRAME_STEP], step), mark["frames"])
    if (step, frames) == (len(file["steps/step"]), len(file[layout.FRAME_STEP])):
        return False
    _cut(file, step, frames)
    return True


def _rewind(file: h5py.File) -> None:
    """Drop the steps after the checkpoint. Their own events go with them; stops and failures stay on record."""
    mark = dict(file["checkpoint"].attrs)
    _cut(file, mark["step"] + 1, bisect.bisect_right(file[layout.FRAME_STEP], mark["step"]))
    kept = ~np.isin(file["events/kind"].asstr()[mark["events"] :], ("guard", "threshold", "kpoints"))
    if not kept.all():
        for name in layout.EVENT_FIELDS:
            later = file[f"events/{name}"][mark["events"] :][kept]
            file[f"events/{name}"].resize(mark["events"], axis=0)
            _extend(file, f"events/{name}", later)
