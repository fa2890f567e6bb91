"""Reads a run file: finished, killed or still being written. It takes no locks."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np

from ..dynamics.records import COLUMNS, Event, Frame
from ..errors import InputError
from ..geometry.fixed import Fixed
from ..settings import FORCE_ERROR
from ..text import TIGHTEST_PACKING
from . import run_layout as layout
from .journal import Snapshot

T = TypeVar("T")

_ATTEMPTS = 6
UNREADABLE = (OSError, KeyError, ValueError, RuntimeError, OverflowError, EOFError)


class RunReader:
    """A run as it was when opened. Columns and frames are read on demand, so memory does not grow with its length.

    `settings` are the resolved settings, `checksum` is the model's, `folder` is where the file was last written.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._file: Any = None
        self._datasets: dict[str, h5py.Dataset] = {}
        self._resumes = -1
        try:
            self._descriptor = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
        try:
            self._read(self._read_summary)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._detach()
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1

    def require_steps(self) -> None:
        """Refuse a run that was stopped in its set-up."""
        if not self.step_count:
            raise InputError(f"{self.path} holds no step yet. Go on with `sparsemd resume {self.path}`.")

    def column(self, name: str, start: int = 0, stop: int | None = None, stride: int = 1) -> np.ndarray:
        """One column of /steps, sliced like a list. Row i is step i."""
        if name not in COLUMNS:
            raise KeyError(f"A run has no column {name!r}. It has: {', '.join(COLUMNS)}.")
        start, stop, stride = slice(start, stop, stride).indices(self.step_count)
        if self._version < layout.COLUMNS_SINCE.get(name, 1):
            return layout.unrecorded(name, len(range(start, stop, stride)))
        return self._read(lambda: self._rows(f"steps/{name}", start, max(start, stop), stride))

    def frame(self, index: int) -> Frame:
        """One frame. A negative index counts from the end."""
        index = range(self.frame_count)[index]
        return self._read(lambda: self._read_frame(index))

    def frame_part(self, index: int, name: str) -> Any:
        """One field of a frame alone. That named `bonds` comes with the orders."""
        index = range(self.frame_count)[index]
        return self._read(lambda: self._read_part(index, name)) if name in ("bonds", *self._elements) else None

    def frame_step(self, index: int) -> int:
        index = range(self.frame_count)[index]
        return int(self._read(lambda: self._row(layout.FRAME_STEP, index)))

    def frame_time(self, index: int) -> float:
        """fs."""
        index = range(self.frame_count)[index]
        return float(self._read(lambda: self._row(layout.FRAME_TIME, index)))

    def checkpoint(self) -> dict[str, Any]:
        """The last checkpoint. It is that of `checkpoint_step`, unless a writer has replaced it since."""
        return self._read(
            self._read_checkpoint,
            f"The checkpoint in {self.path} is damaged, or the file was copied while the run replaced its checkpoint. "
            f"Copy it again, or start a new run from the last frame: `sparsemd run {self.path} --output NEW.h5`.",
        )

    def force_goal(self) -> float | None:
        """The force error that the threshold has followed, eV/Å; None if the user set the threshold."""
        if self.settings.get("force_error") is None and self.settings.get("check_every"):
            with contextlib.suppress(InputError):  # the steps of a file with a damaged checkpoint can still be read
                return FORCE_ERROR if self.checkpoint().get("default_accuracy") else None
        return self.settings.get("force_error")

    def stored(self, name: str, start: int, stop: int) -> np.ndarray:
        """Rows of any dataset as they are stored, sliced like a list."""
        if name.startswith("steps/"):
            return self.column(name.removeprefix("steps/"), start, stop)
        return self._read(lambda: self._file[name][start:stop])

    def attributes(self, group: str) -> dict[str, Any]:
        return self._read(lambda: dict(self._file[group].attrs))

    def _read(self, read: Callable[[], T], complaint: str = "") -> T:
        """`read()`, repeated if a writer got in its way. Appending leaves old data valid; only a resume does not."""
        for attempt in range(_ATTEMPTS):
            try:
                if self._file is None:
                    self._attach()
                resumes, result = self._resumes, read()
                if not self._snapshot.is_current():
                    self._attach()
                if resumes == self._resumes:
                    return result
            except InputError:
                raise
            except UNREADABLE as error:
                cause = error
                self._detach()
                time.sleep(0.005 * attempt)
            else:
                cause = OSError("it keeps changing")
        raise InputError(
            complaint
            or f"{self.path} is damaged, or not a sparsemd run file ({cause}). If it is a copy, it may be cut short, "
            "or the run changed the file while it was copied: copy it again in full."
        ) from cause

    def _attach(self) -> None:
        self._detach()
        self._snapshot = Snapshot(self._descriptor)
        if self._snapshot.head.startswith(b"\x89HDF"):
            self._file = h5py.File(self._snapshot, "r", rdcc_nbytes=0)
        if self._file is None or str(self._file.attrs.get("format")) != layout.FORMAT:
            raise InputError(f"{self.path} is not a sparsemd run file. Give the --output file of `sparsemd run`.")
        self._version = version = int(self._file.attrs["format_version"])
        if version > layout.FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this sparsemd reads up to {layout.FORMAT_VERSION}. "
                "Install a newer sparsemd."
            )
        self._resumes = int(self._file.attrs["resumes"])

    def _detach(self) -> None:
        self._datasets.clear()
        if self._file is not None:
            with contextlib.suppress(*UNREADABLE):
                self._file.close()
            self._file = None

    def _rows(self, name: str, start: int, stop: int, stride: int = 1) -> np.ndarray:
        if name not in self._datasets:
            self._datasets[name] = self._file[name]
        if stop > len(self._datasets[name]):
            raise InputError(f"{self.path} went back to its last checkpoint while it was being read. Try again.")
        return self._datasets[name][start:stop:stride]

    def _row(self, name: str, index: int) -> Any:
        return self._rows(name, index, index + 1)[0]

    def _read_summary(self) -> None:
        file, trajectory = self._file, self._file[layout.TRAJECTORY]
        most = TIGHTEST_PACKING * os.fstat(self._descriptor).st_size
        if name := file.visititems(lambda name, item: name if getattr(item, "nbytes", 0) > most else None):
            raise InputError(f"{self.path} is damaged: its {name} claims far more than the file holds. Copy it again.")
        self.settings: dict[str, Any] = layout.SETTINGS_BEFORE | json.loads(file.attrs["settings"])
        self.checksum: str = file.attrs["model_checksum"]
        self.folder = Path(json.loads(file.attrs["folder"]))
        self.numbers: np.ndarray = trajectory["species"][:].astype(int)
        self.masses: np.ndarray = trajectory["mass"][:]
        self.fixed = Fixed(file["fixed/kind"][:], file["fixed/projector"][:]) if "fixed" in file else None
        self.periodic: bool = "box/edges" in trajectory
        self.step_count: int = len(file["steps/step"])
        self.frame_count: int = len(file[layout.FRAME_STEP])
        self.checkpoint_step = int(file["checkpoint"].attrs["step"])
        fields = zip(*(file[f"events/{name}"][:] for name in layout.EVENT_FIELDS), strict=True)
        self.events = [Event(int(step), kind.decode(), message.decode()) for step, kind, message in fields]
        self._elements = {field: entry for field, entry in layout.ELEMENTS.items() if entry[0] in trajectory}
        self._check_lengths()

    def _check_lengths(self) -> None:
        """A copy of a file that was being written may hold the datasets of different commits."""
        file, steps, frames = self._file, self.step_count, self.frame_count
        values = [f"{layout.TRAJECTORY}/{element}/value" for element, *_ in self._elements.values()]
        if (
            {len(file["steps"][name]) for name in file["steps"]} != {steps}
            or {len(file[name]) for name in (layout.FRAME_TIME, "bonds/end", *values)} != {frames}
            or self.checkpoint_step >= steps
            or (steps and file["steps/step"][-1] != steps - 1)
            or (frames and not len(file["bonds/atoms"]) == len(file["bonds/order"]) == file["bonds/end"][-1])
        ):
            raise ValueError("its parts are of different steps")

    def _read_checkpoint(self) -> dict[str, Any]:
        mark = self._file["checkpoint"].attrs
        checkpoint = layout.unpack_checkpoint(self._rows("checkpoint/state", 0, mark["bytes"]))
        if checkpoint["step"] != max(mark["step"], 0):
            raise ValueError("its checkpoint is of another step")
        return checkpoint

    def _read_part(self, index: int, name: str) -> Any:
        if name != "bonds":
            element, _, _, factor = self._elements[name]
            return np.divide(self._row(f"{layout.TRAJECTORY}/{element}/value", index), factor, dtype=float)
        start, stop = [0, *self._rows("bonds/end", max(index - 1, 0), index + 1).tolist()][-2:]
        return self._rows("bonds/atoms", start, stop).astype(int), self._rows("bonds/order", start, stop).astype(float)

    def _read_frame(self, index: int) -> Frame:
        fields: dict[str, Any] = dict.fromkeys(layout.ELEMENTS)
        fields |= {name: self._read_part(index, name) for name in self._elements}
        bonds, orders = self._read_part(index, "bonds")
        return Frame(**fields, bonds=bonds, bond_orders=orders)
