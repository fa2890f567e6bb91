"""Compilation of functions, with a disk cache that many ranks can share.

numba's own cache fails where nothing is writable, lets ranks race, and notices changes only in a function's own file.
So the folder is chosen here, a lock lets one process compile while the others wait and then load, and the folder is
named after the contents of `simd.py`. A compiled function may therefore call only those of its own file and `simd.py`.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]


@functools.cache
def cache_folder() -> Path | None:
    """The first writable of NUMBA_CACHE_DIR, the user's cache and a private temporary folder; None if none is."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    version = hashlib.sha256(Path(__file__).with_name("simd.py").read_bytes()).hexdigest()[:12]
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
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == user:  # cached code is executed, so it must be our own
                (root / version).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / version).close()
                return root / version
    return None


class _SharedCache(FunctionCache):
    """Holds a lock from a cache miss until the compiled code is saved. A damaged or full cache only costs time."""

    _lock: IO[str] | None = None

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        code = self._load(sig, target_context)
        if code is None and fcntl is not None:
            self._unlock()
            with contextlib.suppress(OSError):  # a file system without locks: each process compiles for itself
                self._lock = open(Path(self.cache_path) / f"{self._impl.filename_base}.lock", "w")  # noqa: SIM115
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            code = self._load(sig, target_context)
            if code is not None:
                self._unlock()
        return code

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
        self._unlock()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL. Sums may be reordered; NaN and infinity keep their meaning."""
    config: Any = numba.config
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})(function)
    folder = cache_folder()
    if folder is not None and not config.DISABLE_JIT:
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher._cache = _SharedCache(function)
        finally:
            config.CACHE_DIR = previous
    return dispatcher
