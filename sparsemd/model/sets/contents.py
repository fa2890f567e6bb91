"""Which sets lie in a folder and below it, and whether their files are sound."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..sources import latte
from ..sources.fortran import files_in
from ..sources.skf_file import SkfFile, read_skf
from ..sources.skf_names import pair_files
from ..sources.skf_repulsion import has_cliff
from ..sources.skf_sets import named_by, recognise
from .archives import DEEPEST, MOST_MEMBERS
from .catalogue import KnownSet, Pair, find, version_in
from .store import LATTE_FILES, is_parameter_file

_NOTICES = ("licen", "copying", "readme", "source", "citation", "changelog")


@dataclass
class Found:
    """The files of one set in one folder. `known` is None for a set that is not in the catalogue."""

    known: KnownSet | None
    folder: Path
    files: dict[str, Path]  # by their names once installed
    changed: list[str] = field(default_factory=list)  # those whose numbers are not the fingerprinted ones
    faults: list[str] = field(default_factory=list)  # why files cannot be read

    def release(self) -> str:
        """The name with the version: that of its folder's name, or else of its numbers, or else the catalogue's."""
        assert self.known is not None
        name = (self.folder.parent if self.folder.name == "skfiles" else self.folder).name
        if find(name) is self.known and version_in(name):
            return name
        if self.known.fingerprinted and not self.changed:
            return f"{self.known.name}-{self.known.fingerprinted}"
        return self.known.full_name

    def notices(self) -> dict[str, Path]:
        """The licence and the README, which may lie above a folder `skfiles`."""
        folders = [self.folder.parent] * (self.folder.name == "skfiles") + [self.folder]
        paths = [path for folder in folders for path in files_in(folder).values()]
        return {path.name: path for path in paths if is_notice(path.name) and path.is_file()}


def is_notice(name: str) -> bool:
    return name.lower().startswith(_NOTICES)


def parameter_folders(top: Path, known: KnownSet | None) -> list[Path]:
    """Those at and below `top`. If some are called after the `known` set, only they."""
    folders, entries = [], 0
    for folder, inner, names in os.walk(top):
        inner[:] = sorted(one for one in inner if not one.startswith((".", "__MACOSX")))
        entries += len(inner) + len(names)
        if entries > MOST_MEMBERS or len(Path(folder).relative_to(top).parts) > DEEPEST:
            raise InputError(
                f"{top} holds over {MOST_MEMBERS:,} files, or is over {DEEPEST} folders deep. Give the set's folder."
            )
        if any(map(is_parameter_file, names)):
            folders.append(Path(folder))
    return [folder for folder in folders if known and find(folder.name) is known] or folders


def survey(folder: Path) -> Iterator[Found]:
    """The known sets in this folder, in any release. A file that tells nothing is of the set that it fits."""
    if any(name in LATTE_FILES for name in files_in(folder)):
        yield from (found for found in [whole(folder)] if found.known)
        return
    paths = pair_files(folder)
    read = {pair: _read(pair, path) for pair, path in paths.items()}
    files = {pair: file for pair, file in read.items() if isinstance(file, SkfFile)}
    recognition = recognise(files, [folder])
    for known in recognition.sets:
        fitting = paths.keys() if len(recognition.sets) == 1 else known.fingerprints.keys()
        pairs = [pair for pair in paths if recognition.origins.get(pair, known if pair in fitting else None) is known]
        changed = [_name(pair) for pair in pairs if pair in files and pair not in recognition.published]
        faults = [str(read[pair]) for pair in pairs if pair not in files]
        told = sum(pair in recognition.origins for pair in pairs)
        if 2 * told >= len(pairs) or named_by(folder) is known:  # other sets borrow a few files
            yield Found(known, folder, {_name(pair): paths[pair] for pair in pairs}, changed, faults)


def whole(folder: Path) -> Found:
    """All the parameter files of this folder, as one set. Only a LATTE set is told."""
    present = files_in(folder)
    if not any(name in LATTE_FILES for name in present):
        paths = pair_files(folder)
        faults = [fault for pair, path in paths.items() if isinstance(fault := _read(pair, path), str)]
        return Found(None, folder, {_name(pair): path for pair, path in paths.items()}, faults=faults)
    files = {name: present[name] for name in LATTE_FILES if name in present}
    try:
        return Found(latte.read_folder(folder).published_as(), folder, files)
    except InputError as error:
        return Found(None, folder, files, faults=[str(error)])


def cliffs_in(folder: Path) -> list[str]:
    """The pairs, such as F-S, whose repulsion in this folder has a cliff."""
    files = {pair: _read(pair, path) for pair, path in pair_files(folder).items() if pair[0] <= pair[1]}
    return ["-".join(pair) for pair, file in files.items() if isinstance(file, SkfFile) and has_cliff(file.repulsion)]


def _name(pair: Pair) -> str:
    return f"{pair[0]}-{pair[1]}.skf"


def _read(pair: Pair, path: Path) -> SkfFile | str:
    """The file, or why it cannot be read."""
    try:
        return read_skf(path, pair[0] == pair[1])
    except InputError as error:
        return str(error)
