"""Compilation of functions, with a disk cache that many ranks can share.

numba's own cache fails where nothing is writable, lets ranks race, notices changes only in a function's own file, and
after a failed save may point to other code. Here a folder is named after all that its code can depend on, each piece
of code is one file that appears whole or not at all, and a lock lets one process compile while the others wait.
A compiled function may use the functions and constants of its own package and of ellpack.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import llvmlite
import numba
import numpy as np
from numba.core import event
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

KEPT_FOLDERS = 16  # the most recently used
_DIGITS = 16
_PASS = "numba:run_pass"  # the event of each of the compiler's passes
_POLL_SECONDS = 0.02


class _Listener(event.Listener):
    def __init__(self, watcher: Callable[[], None]) -> None:
        self._watcher = watcher

    def on_start(self, _: event.Event) -> None:
        self._watcher()

    def on_end(self, _: event.Event) -> None:
        pass


@contextlib.contextmanager
def watching_compilation(watcher: Callable[[], None]) -> Iterator[None]:
    """Call `watcher` again and again while this process compiles, or waits for another that does.

    It may end the compilation with an exception. That must be no `Exception`, which the compiler would catch.
    """
    with event.install_listener(_PASS, _Listener(watcher)):
        yield


def _wait_for(lock: IO[str]) -> None:
    while True:
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        event.start_event(_PASS)
        event.end_event(_PASS)
        time.sleep(_POLL_SECONDS)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:_DIGITS].encode()


def source_hash(source: Path) -> str:
    """Of a package's folder or a lone module, of ellpack, and of the versions that make machine code of them."""
    parts = [f"{sys.implementation.cache_tag} {numba.__version__} {llvmlite.__version__} {np.__version__}".encode()]
    for root in dict.fromkeys((Path(__file__).parent, source)):
        for path in sorted(root.rglob("[!.]*.py")) or [root]:  # without sources to read, this raises OSError
            parts += [os.fsencode(path.relative_to(root)), _digest(path.read_bytes())]
    return _digest(b"\0".join(parts)).decode()


@functools.cache
def cache_folder(source: Path) -> Path | None:
    """In the first writable of NUMBA_CACHE_DIR, the user's cache and a private temporary folder; None if none is."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]).absolute() / "ellpack",
        lambda: Path(home) / "ellpack",
        lambda: Path(tempfile.gettempdir()) / f"ellpack-{user}",
    ]
    for candidate in candidates:
        with contextlib.suppress(KeyError, OSError):
            root = candidate()
            if not root.is_absolute():
                continue
            folder = root / f"{source.stem}-{source_hash(source)}"
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == user:  # cached code is executed, so it must be our own
                with contextlib.suppress(FileExistsError):
                    folder.mkdir()
                    _prune(root)
                os.utime(folder)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _prune(root: Path) -> None:
    """A job that loses its folder keeps what it has loaded, and compiles the rest."""
    with contextlib.suppress(OSError):  # another process is at it
        for folder in sorted(root.glob("*-" + "[0-9a-f]" * _DIGITS), key=os.path.getmtime)[:-KEPT_FOLDERS]:
            shutil.rmtree(folder, ignore_errors=True)


class _SharedCache(NullCache):
    """Holds a lock from a cache miss until the compiled code is saved. A damaged or full cache only costs time."""

    def __init__(self, function: Callable[..., Any], source: Path, folder: Path) -> None:
        self._source, self._folder = source, folder
        self._name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
        self._lock: IO[str] | None = None

    def _path(self, signature: Any, context: Any) -> Path:
        variant = _digest(repr((signature, context.codegen().magic_tuple())).encode())  # the types, and the CPU
        return self._folder / f"{self._name}-{variant.decode()}"

    def _load(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(OSError):
            stored = self._path(signature, context).read_bytes()
            if stored[:_DIGITS] == _digest(stored[_DIGITS:]):
                types, code = pickle.loads(stored[_DIGITS:])
                if types == signature:  # two types may have one name
                    return CompileResult._rebuild(context, *code)
        return None

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = self._load(sig, target_context)
        if code is None and fcntl is not None:
            self._unlock()
            with contextlib.suppress(OSError):  # a file system without locks: each process compiles for itself
                self._lock = open(self._folder / f"{self._name}.lock", "w")  # noqa: SIM115
                _wait_for(self._lock)
            code = self._load(sig, target_context)
            if code is not None:
                self._unlock()
        return code

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(OSError):
            # Sources that have changed since the start may have been imported since, too.
            if self._folder.name.endswith(source_hash(self._source)) and not cres.library.has_dynamic_globals:
                data = dumps((sig, cres._reduce()))
                with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                    (draft := Path(scratch, "code")).write_bytes(_digest(data) + data)
                    draft.replace(self._path(sig, cres.target_context))
        self._unlock()


def _source_of(function: Callable[..., Any]) -> Path:
    """The folder of the outermost package that defines `function`, or else its file."""
    package = sys.modules.get(function.__module__.partition(".")[0])
    return Path(next(iter(getattr(package, "__path__", ())), function.__code__.co_filename))


def compiled(function: Callable[..., Any], inline: bool = False) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL. Sums may be reordered; NaN and infinity keep their meaning."""
    config: Any = numba.config
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    dispatcher: Any = numba.njit(forceinline=inline, **options)(function)
    source = _source_of(function)
    if not config.DISABLE_JIT and not function.__closure__ and (folder := cache_folder(source)):
        dispatcher._cache = _SharedCache(function, source, folder)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a compiled function's helper that sums numbers.

    A caller from the cache has its own copy of a helper, optimised once more. The process that compiled them calls the
    original instead, which may round otherwise, so that a resumed run would not follow the first.
    """
    return compiled(function, inline=True)
