"""What the commands that write a page share: types of their flags, and saving the page with its numbers."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..analysis.page import Banner, Page
from ..errors import InputError
from ..io.outputs import check_output, replacing

T = TypeVar("T", int, float)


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


def make_folder(folder: Path) -> None:
    """Make sure that files can be written into `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file has that name" if folder.is_file() else error.strerror
        raise InputError(f"Cannot make the folder {folder}: {cause}. Choose another place.") from error
    check_output(folder / "report.html", True)


def save(path: Path, contents: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(contents)


def save_parts(page: Page, folder: Path, pictures: bool) -> None:
    """Save each plot's and table's CSV, and with `pictures` each plot's PNG."""
    for name, contents in page.files(pictures):
        save(folder / name, contents)


def in_words(banner: Banner, label: str = "") -> str:
    """A banner for the terminal."""
    lines = [f"{label}{banner.conclusion.title}. {banner.conclusion.text}"]
    return "\n".join(lines + [f"  {each.title} ({each.grade}): {each.text}" for each in banner.findings])
