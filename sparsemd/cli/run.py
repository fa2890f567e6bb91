"""`sparsemd run`: molecular dynamics into a run file."""

from __future__ import annotations

import argparse

from ellpack import world

from ..io.production import Production
from .options import add_input, add_json, read_settings
from .summary import carry_out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    parser.add_argument("-o", "--output", default="run.h5", metavar="FILE", help="the run file (default: run.h5)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    comm = world()
    path, settings = arguments.output, read_settings(arguments, comm)
    return carry_out(path, lambda: Production.start(path, settings, comm, None, arguments.overwrite), arguments, comm)
