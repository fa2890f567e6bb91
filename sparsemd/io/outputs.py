"""Output files: checked before any work is done, and never left half written."""

from __future__ import annotations

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError


def check_output(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Raise InputError unless a file can be written at `path`. Nothing is changed on disk."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it, or choose another output."
        )
    try:
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise InputError(f"The output {path} is a device or a pipe. Give the name of a file.")
            if not overwrite:
                raise InputError(f"{path} exists. Choose another output, or give --overwrite to replace it.")
            os.close(os.open(target, os.O_WRONLY))
        with tempfile.TemporaryFile(dir=target.parent, buffering=0) as probe:
            probe.write(b"\0")  # finds a full disk too
    except OSError as error:
        raise _unwritable(path, error) from error


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path with the same file name, which takes the place of `path` if the block ends well."""
    target = Path(os.path.realpath(path))
    try:
        with tempfile.TemporaryDirectory(prefix=".sparsemd-", dir=target.parent) as folder:
            scratch = Path(folder) / Path(path).name
            yield scratch
            os.replace(scratch, target)
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: str | os.PathLike[str], error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Check the permissions and the free space, "
        "or choose another output."
    )
