"""`sparsemd run`: molecular dynamics into a run file."""

from __future__ import annotations

import argparse

from ellpack import world

from ..io.outputs import check_not_input
from ..io.production import Production
from ..ranks import on_root
from .options import add_input, add_json, read_input
from .summary import carry_out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    parser.add_argument("-o", "--output", default="run.h5", metavar="FILE", help="the run file (default: run.h5)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    comm = world()

    def set_up() -> Production:
        on_root(comm, lambda: check_not_input(arguments.output, [arguments.input]))
        atoms, settings = read_input(arguments, comm)
        return Production.start(arguments.output, settings, comm, atoms, arguments.overwrite)

    return carry_out(arguments.output, set_up, arguments, comm)
