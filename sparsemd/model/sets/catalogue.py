"""The published sets: their addresses and papers, and the physics and constants that their files leave unsaid."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

Pair = tuple[str, str]
TABLES: Pair = ("", "")  # the key of the one fingerprint of a LATTE set
_MAKERS = "https://github.com/dftbparams"


@dataclass(frozen=True, eq=False)
class KnownSet:
    """An entry of catalogue.toml, in atomic units. One without a name stands for a set that is not known."""

    name: str = ""
    version: str = ""  # the release that is downloaded
    purpose: str = ""
    remark: str = ""  # what a user must know of its gaps
    repair: str = ""  # how to get files without the cliffs that the fingerprinted ones have
    base: str = ""  # the set that an add-on needs. Its physics holds for both
    older_tables: bool = False  # the fingerprinted files have new repulsions, and an older edition of the base's tables
    latte: bool = False
    licence: str = "CC BY-SA 4.0"
    home: str = ""  # this and the next two are given where the makers are not dftb.org's
    files_at: str = ""
    files: list[str] = field(default_factory=list)
    papers: dict[str, list[str]] = field(default_factory=dict)  # by "all", or by the elements and pairs that need them
    third_order: bool = False
    damping_exponent: float = 0.0
    shell_resolved_for: list[str] = field(default_factory=list)  # elements that were fitted with shell charges
    marks: dict[str, float] = field(default_factory=dict)  # a1 of a pair's repulsion, which other releases share
    bases: dict[str, list[str]] = field(default_factory=dict)  # the elements, by their highest shell
    bases_beside: dict[str, dict[str, str]] = field(default_factory=dict)  # other shells, where an element is present
    hubbard_derivatives: dict[str, float] = field(default_factory=dict)
    spin_constants: dict[str, list[float]] = field(default_factory=dict)
    dispersion: dict[str, dict[str, Any]] = field(default_factory=dict)  # constants and source, by form
    fingerprints: dict[Pair, str] = field(default_factory=dict)  # of each file's numbers
    fingerprinted: str = ""  # the release of the fingerprints, if that is another

    @property
    def full_name(self) -> str:
        return f"{self.name}-{self.version}" if self.version else self.name

    @property
    def family(self) -> KnownSet:
        """The base of an add-on, or else the set itself."""
        return SETS[self.base] if self.base else self

    @property
    def elements(self) -> list[str]:
        """All that occur in its files."""
        return sorted({symbol for group in (*self.fingerprints, *self.bases.values()) for symbol in group if symbol})

    @property
    def page(self) -> str:
        return self.home or f"{_MAKERS}/{self.name}"

    def addresses(self, version: str = "") -> list[str]:
        """Of the archive that its makers release, or of each file."""
        version = version or self.version
        archive = f"{self.page}/releases/download/v{version.replace('-', '.')}.0/{self.name}-{version}.tar.xz"
        return [f"{self.files_at}/{file}" for file in self.files] or [archive]

    def basis(self, symbol: str) -> str | None:
        return next((basis for basis, symbols in self.bases.items() if symbol in symbols), None)

    def papers_for(self, symbols: Collection[str]) -> list[str]:
        """What a calculation with these elements must cite."""
        present = {"all", *symbols}
        return [
            paper
            for users, papers in self.papers.items()
            if any(present.issuperset(user.split("-")) for user in users.split())
            for paper in papers
        ]

    def citation(self, symbols: Collection[str], version: str = "") -> str:
        """The same as a line of the log."""
        title = f"{self.name}-{version}" if version else self.name
        if papers := self.papers_for(symbols):
            return f"For {title} ({self.licence}), cite: {'; '.join(papers)}."
        return f"For {title} ({self.licence}), cite {self.page}: its makers name no paper for these elements."


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _fingerprints() -> dict[str, dict[Pair, str]]:
    table: dict[str, dict[Pair, str]] = {}
    for name, *entries in (line.split() for line in _read("fingerprints.txt").splitlines() if line[0] != "#"):
        for first, second, fingerprint in (re.split("[-=]", entry) for entry in entries):
            table.setdefault(name, {})[first, second] = fingerprint
    return table


_DATA, _FINGERPRINTS = tomllib.loads(_read("catalogue.toml")), _fingerprints()
SETS = {
    name: KnownSet(name, **entry, fingerprints=_FINGERPRINTS.get(name, {})) for name, entry in _DATA["sets"].items()
}
FREE_ATOMS = KnownSet(**_DATA["free_atoms"])


def _tidy(text: str) -> str:
    return re.sub("[:_]", "-", text.strip().lower())  # the add-ons of 3ob were published as 3ob:freq-1-1


def version_in(name: str) -> str:
    """The 3-1 of 3ob-3-1, or nothing."""
    found = re.search(r"-(\d{1,3}-\d{1,3})$", _tidy(name))
    return found[1] if found else ""


def find(name: str) -> KnownSet | None:
    """The set of this name, with any version or none."""
    return SETS.get(_tidy(name).removesuffix(f"-{version_in(name)}"))


def publishers(pair: Pair, fingerprint: str) -> list[KnownSet]:
    """The sets whose file for this pair has these numbers."""
    return [known for known in SETS.values() if known.fingerprints.get(pair) == fingerprint]


def named_in(text: str, among: Iterable[KnownSet]) -> KnownSet | None:
    """The set with the longest name that stands in `text` as a word."""
    named = [known for known in among if re.search(rf"(?<![a-z0-9]){known.name}(?![a-z])", _tidy(text))]
    return max(named, key=lambda known: len(known.name), default=None)


def some(names: Sequence[str], most: int = 6) -> str:
    """The first few of a list, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
