"""What the commands that write a page share: types of their flags, and saving the page with its numbers."""

from __future__ import annotations

import argparse
import base64
import contextlib
import csv
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ..analysis.chemistry.bonds import Criteria
from ..analysis.page import SIGNATURE, Banner, Page
from ..analysis.tables import Table
from ..errors import InputError
from ..io.outputs import Outputs

T = TypeVar("T", int, float)

LIST = "sparsemd-files.csv"  # of the parts of a page, by which the next page tells them from the user's files
_OUR_RESOLUTION = b"pHYs\x00\x00\x18\x9b"  # 160 dpi, in a PNG file


def at_least(least: T) -> Callable[[str], T]:
    """The type of a flag that takes a finite number from `least` up, and a whole one if that is whole."""
    kind = type(least)

    def convert(text: str) -> T:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"give a{' whole' * (kind is int)} number of at least {least:g}, not {text!r}")

    return convert


def add_criteria(parser: argparse.ArgumentParser) -> None:
    """The flags that say what a bond is."""
    parser.add_argument(
        "--bond-orders",
        type=at_least(0.1),
        nargs=2,
        default=(Criteria.form, Criteria.dissolve),
        metavar=("FORM", "BREAK"),
        help=f"a bond forms above the first order and breaks below the second (default: {Criteria.form:g} "
        f"{Criteria.dissolve:g})",
    )
    parser.add_argument(
        "--lifetime",
        type=at_least(0.0),
        default=Criteria.lifetime,
        metavar="FS",
        help="a change of the bonds counts only if it lasts this long (default: %(default)g)",
    )


def given_criteria(arguments: argparse.Namespace) -> Criteria:
    form, dissolve = arguments.bond_orders
    if form < dissolve:
        raise InputError(f"A bond cannot form at {form:g} and break at {dissolve:g}. Give the higher order first.")
    return Criteria(form, dissolve, arguments.lifetime)


def add_skip(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--skip",
        type=at_least(0.0),
        default=0.0,
        metavar="PS",
        help="leave this much time out of the rates, g(r), the diffusion and the spectrum (default: the early stages)",
    )


def is_our_page(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return SIGNATURE.encode() in file.read(200)
    return False


def check_study_file(path: Path, ours: bool) -> None:
    """Within the folder of a sweep or a scaling study, --overwrite too replaces only what we have written."""
    if path.is_symlink() or path.exists() and not ours:
        raise InputError(f"{path} is not from this study, and would be lost. Move it, or choose another --output.")


def _checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def _listed(folder: Path, page: Path) -> dict[str, str]:
    """The checksums of an earlier page's parts, by their names. Without a list, that page itself holds the tables."""
    with contextlib.suppress(OSError, ValueError, csv.Error):
        if (folder / LIST).is_file():
            rows = csv.reader((folder / LIST).read_text(encoding="utf-8").splitlines())
            return dict(rows) | {LIST: _checksum((folder / LIST).read_bytes())}
        if is_our_page(page):
            links = re.findall(r'download="([^"]*)" href="[^,]*,([^"]*)"', page.read_text(encoding="utf-8"))
            pictures = [folder / f"{Path(name).stem}.png" for name, _ in links]
            parts = {file.name: file.read_bytes() for file in pictures if file.is_file()}
            parts = {name: contents for name, contents in parts.items() if _OUR_RESOLUTION in contents[:200]}
            parts |= {name: base64.b64decode(data) for name, data in links}
            return {name: _checksum(contents) for name, contents in parts.items()}
    return {}


def earlier_parts(folder: Path, page: Path) -> list[Path]:
    """The files in `folder` that were saved with an earlier page, and that nobody has changed since."""
    listed = _listed(folder, page)
    files = [file for file in folder.glob("*") if file.name in listed and file.is_file() and not file.is_symlink()]
    return [file for file in files if _checksum(file.read_bytes()) == listed[file.name]]


def _free_name(name: str, taken: Collection[str]) -> str:
    stem, ending = os.path.splitext(name)
    names = (f"{stem}{f'.{count}' * (count > 1)}{ending}" for count in itertools.count(1))
    return next(name for name in names if name not in taken)


def save_with_parts(
    outputs: Outputs, page: Page, path: Path, folder: Path, parts: dict[str, bytes], kept: Collection[str] = ()
) -> None:
    """Save the page at `path`, and in `folder` its `parts` in place of an earlier page's. No name in `kept` is used."""
    for file in earlier_parts(folder, path):
        outputs.remove(file)
    parts = {_free_name(name, kept): contents for name, contents in parts.items()}
    rows = [[name, _checksum(contents)] for name, contents in parts.items()]
    table = Table(Path(LIST).stem, "Saved with this page", ["file", "SHA-256"], rows)
    for name, contents in (parts | {LIST: table.csv()}).items():
        outputs.write(folder / name, contents, through_link=False)
    outputs.write(path, replace(page, sections=page.sections | {"Files": [table]}).html())


def save_study(
    outputs: Outputs, page: Page, path: Path, folder: Path, pictures: bool, ours: Collection[Path] = ()
) -> None:
    """The same, where the runs are done and it is too late to refuse. So a part gives way to a user's file."""
    others = set(folder.iterdir()) - {*ours, *earlier_parts(folder, path)}
    save_with_parts(outputs, page, path, folder, dict(page.files(pictures)), {file.name for file in others})


def in_words(banner: Banner, label: str = "") -> str:
    """A banner for the terminal."""
    lines = [f"{label}{banner.conclusion.title}. {banner.conclusion.text}"]
    return "\n".join(lines + [f"  {each.title} ({each.grade}): {each.text}" for each in banner.findings])
