"""Which published sets some .skf files come from."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ..sets.catalogue import SETS, KnownSet, Pair, find, named_in, publishers, some
from .skf_file import SkfFile, read_skf
from .skf_names import layered


@dataclass(frozen=True)
class Recognition:
    origins: dict[Pair, KnownSet]  # of the files that could be told
    published: set[Pair]  # those whose numbers are just as published

    @property
    def sets(self) -> list[KnownSet]:
        """In the order of the catalogue, where an add-on follows its base."""
        return [known for known in SETS.values() if known in self.origins.values()]

    @property
    def family(self) -> KnownSet:
        """The set whose physics holds."""
        return self.sets[0].family if self.origins else KnownSet()

    @property
    def title(self) -> str:
        added = [known.name for known in self.sets if known is not self.family]
        kind = "files of" if any(known.family is not self.family for known in self.sets) else "the add-on"
        return f"the {self.family.name} set" + (f" with {kind} {' and '.join(added)}" if added else "")

    def sources(self, symbol: str) -> Iterator[KnownSet]:
        """The sets that may prescribe something for this element, first the one that its own file is from."""
        if own := self.origins.get((symbol, symbol)):
            yield from (own, own.family)
        yield self.family

    def basis(self, symbol: str) -> tuple[str, KnownSet] | None:
        """The highest shell that is prescribed among these elements, and by which set."""
        for (other, own), known in self.origins.items():
            if own == symbol and symbol in known.bases_beside.get(other, {}):
                return known.bases_beside[other][symbol], known
        return next(((basis, known) for known in self.sources(symbol) if (basis := known.basis(symbol))), None)

    def mismatched(self) -> list[str]:
        """The names of sets that do not go together: of different bases, or with an element that both have fitted."""
        clashing = set(self.sets) if len({known.family for known in self.sets}) > 1 else set()
        for pair, known in self.origins.items():
            for symbol in pair:
                other = self.origins.get((symbol, symbol), known)
                if other is not known and known.basis(symbol) and other.basis(symbol):
                    clashing |= {known, other}
        return [known.name for known in self.sets if known in clashing]

    def citations(self) -> list[str]:
        """A note for each set. It names the release if the numbers tell it."""
        notes = []
        for known in self.sets:
            pairs = {pair for pair, origin in self.origins.items() if origin is known}
            version = (known.fingerprinted or known.version) if pairs <= self.published else ""
            notes.append(known.citation({symbol for pair in pairs for symbol in pair}, version))
        return notes

    def doubts(self, files: dict[Pair, SkfFile]) -> list[str]:
        strangers = [file.path.name for pair, file in files.items() if pair not in self.published]
        return [unknown_numbers(strangers)] if strangers else []


def unknown_numbers(names: list[str]) -> str:
    return f"The numbers of {some(names)} are not as published in any release that sparsemd knows."


def _documented(file: SkfFile) -> KnownSet | None:
    return named_in(file.tag("Svn_URL").rpartition("skful")[2], (known for known in SETS.values() if not known.latte))


def _marked(pair: Pair, file: SkfFile) -> KnownSet | None:
    key = "-".join(sorted(pair))
    marks = ((known, known.marks[key]) for known in SETS.values() if key in known.marks)
    return next((known for known, mark in marks if abs(file.repulsion.wall[0] - mark) < 1e-6), None)


def _has_company(known: KnownSet, pair: Pair, folders: list[Path]) -> bool:
    """Whether the folders hold another file for these elements that only this set has."""
    present = layered(folders)
    for other, fingerprint in known.fingerprints.items():
        if other in present and set(other) & set(pair) and publishers(other, fingerprint) == [known]:
            try:
                return read_skf(present[other], other[0] == other[1]).fingerprint == fingerprint
            except InputError:  # the calculation does not need that file
                continue
    return False


def named_by(folder: Path) -> KnownSet | None:
    """Names such as rare are ordinary words, so only those of the sets with marks count within a longer name."""
    path = Path(os.path.abspath(folder))
    name = path.parent.name if path.name == "skfiles" else path.name
    known = find(name) or named_in(name, (known for known in SETS.values() if known.marks))
    return None if known is None or known.latte else known


def _add_on(pair: Pair, file: SkfFile) -> KnownSet | None:
    """Told by its mark or by the file's folder. The documentation that comes with a base's tables names the base."""
    hints = (_marked(pair, file), named_by(file.path.parent))
    return next((known for known in hints if known and known.base and pair in known.fingerprints), None)


def recognise(files: dict[Pair, SkfFile], folders: list[Path]) -> Recognition:
    """Tell each file by its numbers, or else by the address in its documentation or by a mark.

    A file that two sets share is of the one whose other files are there. The name of the first folder counts only
    where the files say no more than their order.
    """
    exact = {pair: found for pair, file in files.items() if (found := publishers(pair, file.fingerprint))}
    certain, named = {found[0] for found in exact.values() if len(found) == 1}, named_by(folders[0])
    origins = {}
    for pair, found in exact.items():
        fitting = [known for known in found if known in certain]
        fitting = fitting or [known for known in found if _has_company(known, pair, folders)] or found
        origins[pair] = next(hint for hint in (named, _documented(files[pair]), *fitting) if hint and hint in fitting)
    others = {pair: file for pair, file in files.items() if pair not in exact}
    origins |= {pair: known for pair, file in others.items() if (known := _add_on(pair, file) or _documented(file))}
    marked = {pair: known for pair, file in others.items() if pair not in origins and (known := _marked(pair, file))}
    if named and not origins and all(known.third_order == named.family.third_order for known in marked.values()):
        of_base = [pair for pair in files if named.base and pair not in named.fingerprints]
        return Recognition({pair: named.family if pair in of_base else named for pair in files}, set())
    if origins:  # sets of one order share repulsions, so a mark then only shows a file of the other order
        order = next(iter(origins.values())).family.third_order
        marked = {pair: known for pair, known in marked.items() if known.third_order != order}
    return Recognition(origins | marked, set(exact))
