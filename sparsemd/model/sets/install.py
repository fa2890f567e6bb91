"""From an address, an archive or a folder to checked sets in the store, and out of it again."""

from __future__ import annotations

import contextlib
import fcntl
import filecmp
import logging
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...stopping import cleaning_up
from ..sources.fortran import LARGEST_FILE, files_in
from . import store
from .archives import unpack
from .catalogue import find, some, version_in
from .contents import Found, is_notice, parameter_folders, survey, whole
from .download import download, is_address

MIRROR = "SPARSEMD_MIRROR"
_LOG = logging.getLogger("sparsemd")


@dataclass(frozen=True)
class Permissions:
    overwrite: bool = False  # to lose installed files
    allow_changes: bool = False  # to take files for the set that is named, although nothing in them tells it


@dataclass(frozen=True)
class Installed:
    name: str  # with the version, for a known set
    is_new: bool  # whether the store has changed
    changed: list[str]  # the files whose numbers are of no release that the catalogue knows


def install(requests: list[tuple[str, str]], permissions: Permissions) -> list[Installed]:
    """Install each set by its name and source. If one is refused, none is installed.

    Without a source, a set comes from its makers. Without a name, every known set in the source is taken.
    """
    for name, source in requests:
        if name and not find(name) and (not source or store.folder_name(name) is None):
            raise InputError(
                f"{name} is neither a file, a folder nor a set that sparsemd knows.{store.suggestion(name)} "
                "`sparsemd models` lists those. For a set of your own, give a name of letters and digits, and --from."
            )
    with _scratch() as scratch:
        sets: dict[str, Found] = {}
        for index, (name, source) in enumerate(requests):
            sets |= _gather(name, source, scratch / f"source {index}", permissions)
        staged = {name: _stage(name, found, scratch / "new", permissions) for name, found in sets.items()}
        for folder in filter(None, staged.values()):
            _put(folder, scratch)
    return [Installed(name, staged[name] is not None, found.changed) for name, found in sets.items()]


def remove(names: list[str]) -> dict[str, Path]:
    """Delete installed sets, and say where they were. If one is not installed, none is deleted."""
    folders = {}
    for name in names:
        if (folder := store.installed(name)) is None:
            raise InputError(f"No set {name} is installed in {store.root()}. `sparsemd models` lists those that are.")
        folders[name] = folder
    with _scratch() as scratch:
        for folder in folders.values():
            for path in filter(os.path.lexists, (store.set_aside(folder), folder)):
                path.rename(scratch / path.name)
    return folders


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    """An empty folder within the store, so that a rename moves things in and out. One command at a time has it."""
    scratch = store.root() / ".scratch"
    with contextlib.ExitStack() as stack:
        try:
            store.root().mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, lock := os.open(store.root(), os.O_RDONLY))
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            shutil.rmtree(scratch, ignore_errors=True)  # what a killed command has left
            scratch.mkdir()
        except OSError as error:
            raise InputError(
                f"Cannot write to {store.root()}: {error.strerror}. Set {store.VARIABLE} to a folder of your own."
            ) from None
        stack.enter_context(cleaning_up(lambda: shutil.rmtree(scratch, ignore_errors=True)))
        yield scratch


def _gather(name: str, source: str, scratch: Path, permissions: Permissions) -> dict[str, Found]:
    """The sound sets of one source, by the names of their folders in the store."""
    scratch.mkdir()
    top, label = _fetch(name, source, scratch)
    try:
        sets = _choose(name, top, label, permissions)
        for found in sets:
            _refuse_faults(found)
    except InputError as error:  # the user knows the source, and not our copy of it
        raise InputError(str(error).replace(str(scratch / "files"), label)) from None
    return {
        str(store.folder_name(found.release() if found.known and not version_in(name) else name)): found
        for found in sets
    }


def _fetch(name: str, source: str, scratch: Path) -> tuple[Path, str]:
    """A folder with the source's files, and what messages call the source."""
    places, mirror = [source], os.environ.get(MIRROR, "").rstrip("/")
    if (known := find(name)) and not source:
        addresses = known.addresses(version_in(name))
        places = [f"{mirror}/{address.rpartition('/')[2]}" if mirror else address for address in addresses]
    path, files = Path(os.path.expanduser(places[0])), scratch / "files"
    if source and not is_address(source) and os.path.isdir(path):
        return path, source
    origin, command = (f" from {known.page}", f"{known.name} --from") if known else ("", "")
    cure = f"Download the set by hand{origin}, and run `{f'sparsemd models install {command}'.strip()} PATH`."
    files.mkdir()
    for place in places:
        path = files / place.rpartition("/")[2] if len(places) > 1 else scratch / "archive"
        if is_address(place):
            _LOG.info(f"Downloading {place}")
            download(place, path, cure)
        elif os.path.isfile(local := os.path.abspath(os.path.expanduser(place))):
            path.symlink_to(local)
        else:
            raise InputError(f"There is no archive or folder {place}. {'Check the path.' if source else cure}")
    if len(places) > 1:
        return files, places[0].rpartition("/")[0]
    unpack(path, files, lambda name: store.is_parameter_file(name) or is_notice(name), places[0])
    return files, places[0]


def _choose(name: str, top: Path, label: str, permissions: Permissions) -> list[Found]:
    """What to install."""
    folders = parameter_folders(top, known := find(name))
    if not folders:
        raise InputError(f"{label} holds neither .skf files nor LATTE's tables. Give the set's archive or folder.")
    if name and not known:
        if len(folders) > 1:
            raise InputError(f"{label} holds several sets, such as {folders[0]} and {folders[1]}. Give one's folder.")
        return [replace(whole(folders[0]), known=None)]
    ranked = sorted((found for folder in folders for found in survey(folder)), key=_worth)
    best = {found.known.name: found for found in ranked if found.known}
    if known and known.name in best:
        return [best[known.name]]
    if known and best:
        raise InputError(
            f"{label} holds {some(sorted(best))}, but not {known.name}. Leave out the name to install that."
        )
    if best:
        return [best[one] for one in sorted(best)]
    _refuse_faults(untold := whole(folders[0]))
    if known and permissions.allow_changes:
        return [replace(untold, known=known, changed=list(untold.files))]
    insist = f" If they are a release of {known.name}, give --allow-changes." if known else ""
    raise InputError(
        f"Nothing in {label} tells its files as those of {known.name if known else 'a set that sparsemd knows'}. "
        f"To keep them under a name of your own, run `sparsemd models install NAME --from {label}`.{insist}"
    )


def _worth(found: Found) -> tuple[int, list[int]]:
    """Of two copies of a set in one source, the more complete is taken, and then the newer."""
    return len(found.files) - len(found.faults), store.release_order(found.release())


def _refuse_faults(found: Found) -> None:
    if found.faults:
        raise InputError(f"{found.faults[0]} Nothing was installed.")
    if not found.files:
        raise InputError(f"No file in {found.folder} is named after two elements. Name them like C-H.skf.")


def _stage(name: str, found: Found, parent: Path, permissions: Permissions) -> Path | None:
    """The complete new folder of a set, on the disk. None if the installed one already holds all of it.

    A part of a known set adds to what is installed. A set of the user's own that is overwritten is replaced whole.
    """
    folder, old = parent / name, store.installed(name)
    files = found.files | {name: path for name, path in found.notices().items() if path.stat().st_size <= LARGEST_FILE}
    if old is None and os.path.lexists(taken := store.root() / folder.name):
        raise InputError(f"{taken} is in the way, and holds no parameter set. Move or delete it.")
    kept = {path.name: path for path in files_in(old).values()} if old else {}
    differing = [one for one in found.files if one in kept and not filecmp.cmp(kept[one], files[one], False)]
    if differing and not permissions.overwrite:
        raise InputError(
            f"{name} is already installed in {old}, where {some(differing)} differ from the new ones. "
            "Give --overwrite to replace them."
        )
    if not permissions.overwrite:
        files = {name: path for name, path in files.items() if name not in kept}
    if not files:
        return None
    if old and (found.known or not permissions.overwrite):
        shutil.copytree(old, folder, symlinks=True, ignore=lambda *_: files.keys())
    folder.mkdir(parents=True, exist_ok=True)
    for own_name, path in files.items():
        shutil.copyfile(path, folder / own_name)
    for path in filter(Path.is_file, folder.iterdir()):
        with path.open("rb") as file:
            os.fsync(file.fileno())
    return folder


def _put(folder: Path, scratch: Path) -> None:
    """At every moment the store holds the whole old set or the whole new one."""
    target = store.root() / folder.name
    aside = store.set_aside(target)
    if os.path.lexists(target):
        if os.path.lexists(aside):
            aside.rename(scratch / f"stale {folder.name}")
        target.rename(aside)
    folder.rename(target)
    if os.path.lexists(aside):
        aside.rename(scratch / f"old {folder.name}")
