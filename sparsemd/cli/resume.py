"""`sparsemd resume`: go on from a run's last checkpoint."""

from __future__ import annotations

import argparse

from ellpack import world

from ..io.production import CHANGEABLE, Production
from .options import add_json, add_settings, given_settings
from .summary import carry_out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUN [options]"
    parser.epilog = (
        "A setting that is not given stays as the run file has it. --model and --basis say where the same parameters "
        "lie now. To change any other setting, start a new run from the last frame: sparsemd run RUN --output NEW.h5"
    )
    parser.add_argument("run", metavar="RUN", help="the run file")
    add_json(parser)
    add_settings(parser, CHANGEABLE, defaults=False)


def execute(arguments: argparse.Namespace) -> int:
    comm, path = world(), arguments.run
    return carry_out(path, lambda: Production.resume(path, comm, given_settings(arguments)), arguments, comm)
