"""Output files: checked before any work is done, written as drafts, and put in their places whole and together."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from ..errors import InputError
from ..stopping import cleaning_up, undisturbed
from .journal import sync

AnyPath = str | os.PathLike[str]

_changes = 0


def note_change() -> None:
    global _changes
    _changes += 1


def change_count() -> int:
    """How often this process has changed its outputs. What fails after a change does not count as a refusal."""
    return _changes


def draft_name(token: str | None = None) -> str:
    """A hidden name that no other file has."""
    return f".sparsemd-{token or uuid.uuid4().hex}"


def check_not_input(path: AnyPath, inputs: Iterable[AnyPath | None]) -> None:
    """Raise InputError if `path` is one of the `inputs`, under whatever name."""
    for source in filter(None, inputs):
        with contextlib.suppress(OSError):
            if os.path.samefile(path, os.path.expanduser(source)):
                raise InputError(f"{path} is the input too, and would be lost. Choose another --output.")


def check_output(path: AnyPath, overwrite: bool, inputs: Iterable[AnyPath | None] = ()) -> None:
    """Raise InputError unless a file can be written at `path`, which is none of the `inputs`. Nothing is changed."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it, or choose another output."
        )
    check_not_input(path, inputs)
    with _refusing(path):
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise InputError(f"The output {path} is a device or a pipe. Give the name of a file.")
            if not overwrite:
                raise InputError(f"{path} exists. Choose another output, or give --overwrite to replace it.")
            os.close(os.open(target, os.O_WRONLY))
        _probe(target.parent)


@contextlib.contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Make sure that files can be written into `folder`. If it is made here, it stays only if it gets some."""
    missing = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]

    def remove_if_empty() -> None:
        for place in missing:
            with contextlib.suppress(OSError):
                place.rmdir()

    with cleaning_up(remove_if_empty):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "a file has that name" if os.path.isfile(folder) else error.strerror
            raise InputError(f"Cannot make the folder {folder}: {cause}. Choose another place.") from error
        with _refusing(folder):
            _probe(folder)
        yield


class Outputs:
    """Files that are written and removed together, if the `with` block ends well. Otherwise nothing changes.

    No draft outlives the block, even if a signal ends the process.
    """

    def __init__(self) -> None:
        self._scratch: dict[Path, Path] = {}  # by the folder that each lies in, so that a rename can move its drafts
        self._drafts: dict[Path, Path] = {}  # by their targets
        self._obsolete: list[Path] = []
        self._count = itertools.count()
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(cleaning_up(self._discard))
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if failure is None:
                self._publish()

    def scratch(self, folder: Path) -> Path:
        """A new empty folder within `folder`, for the length of the block."""
        own = self._scratch.setdefault(folder, folder / draft_name())
        with _refusing(folder):
            own.mkdir(exist_ok=True)
            (place := own / str(next(self._count))).mkdir()
        return place

    @contextlib.contextmanager
    def draft(self, path: AnyPath, through_link: bool = True) -> Iterator[Path]:
        """Where to write what becomes `path`. It has the same file name, and a folder of its own.

        A link that the user has named is written through. One that merely has the name of an output is not.
        """
        path = Path(path)
        target = Path(os.path.realpath(path)) if through_link else Path(os.path.realpath(path.parent), path.name)
        if target in self._drafts:
            raise InputError(f"Two outputs would both be written to {path}. Choose another --output.")
        if target.is_dir():
            raise InputError(f"Cannot write {path}: a folder has that name. Move it, or choose another output.")
        self._drafts[target] = self.scratch(target.parent) / path.name
        with _refusing(path):
            yield self._drafts[target]

    def write(self, path: AnyPath, contents: bytes, through_link: bool = True) -> None:
        with self.draft(path, through_link) as draft:
            draft.write_bytes(contents)

    def remove(self, path: Path) -> None:
        """Remove a file, unless it is written too. Of a link, only the link goes."""
        self._obsolete.append(Path(os.path.realpath(path.parent), path.name))

    def _publish(self) -> None:
        for target in filter(os.path.exists, self._drafts):
            with _refusing(target), self._drafts[target].open("rb") as draft:
                sync(draft.fileno())  # or a crash could lose both the old file and the new
        moves = {path: functools.partial(path.unlink, missing_ok=True) for path in self._obsolete}
        moves |= {path: functools.partial(os.replace, draft, path) for path, draft in self._drafts.items()}
        with undisturbed():
            for path, move in moves.items():
                with _refusing(path):
                    move()
                note_change()

    def _discard(self) -> None:
        for folder in self._scratch.values():
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """A scratch path with the same file name, which takes the place of `path` if the block ends well."""
    with Outputs() as outputs, outputs.draft(path) as draft:
        yield draft


def _probe(folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        probe.write(b"\0")  # finds a full disk too


@contextlib.contextmanager
def _refusing(path: AnyPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the permissions and the free space, "
            "or choose another output."
        ) from error
