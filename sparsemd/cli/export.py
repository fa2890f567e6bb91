"""`sparsemd export`: a run's trajectory in a format that ASE writes."""

from __future__ import annotations

import argparse
import logging
import os
import re
from pathlib import Path

from ase.io.formats import ioformats

from ..analysis.trajectory import Colouring, Trajectory
from ..errors import InputError
from ..io.description import last_frame, tell_of_run
from ..io.outputs import Outputs, check_output
from ..io.provenance import constraints_for, stamp
from ..io.run_reader import RunReader
from ..io.structure_output import output_format, warn_of_losses, write_frames
from .options import add_json, print_json
from .pages import add_criteria, given_criteria

_LOG = logging.getLogger("sparsemd")
_STEP = "{step}"
_NOT_FILES = ("mysql", "postgresql", "bundletrajectory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run file; it may still be being written")
    add(
        "-o",
        "--output",
        default="frames.xyz",
        metavar="FILE",
        help=f"its name tells the format; with {_STEP} in it, each frame gets a file (default: %(default)s)",
    )
    add("--format", metavar="NAME", help="ASE's name for the format, if the file's name does not tell it")
    add("--frames", metavar="START:STOP:STRIDE", help="counted from 0, as in Python: -1 is the last, ::10 every tenth")
    add("--wrap", action="store_true", help="move every atom into the cell")
    add("--species", action="store_true", help="give each atom its molecule and species, in extended XYZ")
    add_criteria(parser)
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add_json(parser)


def _format(arguments: argparse.Namespace) -> str:
    name = arguments.format or output_format(arguments.output)
    if name not in ioformats or not ioformats[name].can_write or name in _NOT_FILES:
        raise InputError(f"{name!r} is no format that ASE writes to a file. `ase info --formats` lists its formats.")
    if arguments.species and name != "extxyz":
        raise InputError(f"The format {name} has no place for species. Give an output that ends in .xyz.")
    return name


def _select(text: str, count: int, path: Path) -> range:
    try:
        if not re.fullmatch(r"(-?\d+|-?\d*(:-?\d*){1,2})", text):
            raise ValueError(text)
        numbers = [int(word) if word else None for word in text.split(":")]
        frames = range(count)[slice(*numbers) if ":" in text else slice(int(text), int(text) + 1 or None)]
    except ValueError:
        raise InputError(f"Cannot read --frames {text}. Write it like -1, 100:200 or ::10.") from None
    if not frames:
        raise InputError(f"--frames {text} selects nothing: {path} has the frames 0 to {count - 1}. Choose among them.")
    return frames


def _files(arguments: argparse.Namespace, name: str, reader: RunReader) -> dict[str, range]:
    """The frames that go into each file."""
    frames, output = _select(arguments.frames or ":", reader.frame_count, arguments.run), arguments.output
    if arguments.species and frames[0] > frames[-1]:
        raise InputError("--species follows the molecules forwards in time. Give --frames a positive stride.")
    if _STEP in output:
        width = len(str(max(reader.settings["steps"], reader.step_count - 1)))
        return {output.replace(_STEP, f"{reader.frame_step(at):0{width}}"): range(at, at + 1) for at in frames}
    if ioformats[name].single and len(frames) > 1:
        cure = f"Choose one with --frames, or put {_STEP} into the output's name to get a file for each."
        if arguments.frames:
            raise InputError(f"The format {name} holds one frame, not {len(frames)}. {cure}")
        _LOG.info(f"The format {name} holds one frame, so it gets the last. {cure}")
        return {output: frames[-1:]}
    return {output: frames}


def _write(outputs: Outputs, path: str, name: str, frames: Trajectory) -> None:
    """A few formats come as two files. The user has named only one, so the other is replaced only along with it."""
    with outputs.draft(path) as draft:
        write_frames(draft, name, frames)
        for companion in set(draft.parent.iterdir()) - {draft}:
            place = Path(path).with_name(companion.name)
            if os.path.lexists(place) and not os.path.exists(path):
                raise InputError(f"The format {name} writes {place} too, which exists. Choose another --output.")
            with outputs.draft(place, through_link=False) as second:
                companion.rename(second)


def execute(arguments: argparse.Namespace) -> int:
    name, criteria = _format(arguments), given_criteria(arguments)
    with RunReader(arguments.run) as reader:
        reader.require_steps()
        files = _files(arguments, name, reader)
        for path in files:
            if os.path.realpath(path) == os.path.realpath(arguments.run):
                raise InputError(f"{path} is the run itself. Choose another --output.")
            check_output(path, arguments.overwrite, [arguments.run])
        tell_of_run(reader)
        info = stamp(reader.settings, reader.checksum)
        constraints = [] if reader.fixed is None else constraints_for(name, reader.fixed, reader.frame(0).cell)
        colouring = Colouring(reader, criteria) if arguments.species else None
        with Outputs() as outputs:
            for path, frames in files.items():
                _write(outputs, path, name, Trajectory(reader, frames, arguments.wrap, info, constraints, colouring))
            warn_of_losses(name, last_frame(reader), info.get("charge", 0))
    count = sum(map(len, files.values()))
    if arguments.json:
        legend = {"species": dict(enumerate((one.label for one in colouring.catalogue), 1))} if colouring else {}
        print_json({"files": list(files), "format": name, "frames": count, **legend})
    else:
        print(f"Wrote {count} frame{'s' * (count > 1)} to {arguments.output}, as {name}.")
    return 0
