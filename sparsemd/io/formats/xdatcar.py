"""VASP's trajectory. Its last frame, under the last header, is a POSCAR."""

from ase import Atoms

from . import poscar
from .atoms import Maker
from .lines import FormatError

_HEADER = 7  # lines, from the title to the counts. They come again with each frame if the cell changes


def read(text: str, maker: Maker) -> Atoms:
    lines = text.split("\n")
    frames = [at for at, line in enumerate(lines) if "configuration" in line.lower() and at >= _HEADER]
    if not frames:
        raise FormatError(None, "An XDATCAR has the line `Direct configuration=` above each frame. Add it.")
    last = frames[-1]
    start = 0 if "." in lines[last - 1] else last - _HEADER
    skipped = [""] * (last - start - _HEADER)
    return poscar.read("\n".join(["title"] + [""] * start + lines[start + 1 :][:6] + skipped + lines[last:]), maker)
