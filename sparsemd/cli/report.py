"""`sparsemd report`: one page on a run, or on several side by side."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ..analysis.chemistry.catalogue import Catalogue
from ..analysis.chemistry_report import spacing_warning
from ..analysis.digest import Digest, Options, read_digest
from ..analysis.page import Item, Page
from ..analysis.report import report_page, spectrum_warning
from ..errors import InputError
from ..io.description import tell_of_run
from ..io.origins import other_system, recorded_system
from ..io.outputs import Outputs, check_output, output_folder
from ..io.run_reader import RunReader
from .options import add_json, print_json
from .pages import (
    LIST,
    add_criteria,
    add_skip,
    at_least,
    earlier_parts,
    given_criteria,
    in_words,
    is_our_page,
    save_with_parts,
)

_LOG = logging.getLogger("sparsemd")
_IN_EVERY_REPORT = ("summary.csv", "settings.csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="a run file; it may still be being written")
    add("-o", "--output", type=Path, default="report.html", metavar="FILE", help="the page (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace the files of --csv, and an output that is no earlier report")
    add("--csv", type=Path, metavar="DIR", help="also save the numbers of every plot and table here")
    add("--png", action="store_true", help="save every plot as a picture beside its CSV file")
    add_skip(parser)
    add_criteria(parser)
    add(
        "--max-points",
        type=at_least(2),
        default=Options.points,
        metavar="N",
        help="per curve; a longer run is thinned to its extremes (default: %(default)s)",
    )
    add(
        "--max-frames",
        type=at_least(2),
        default=Options.frames,
        metavar="N",
        help="searched for reactions, evenly spaced (default: all)",
    )
    add(
        "--max-species",
        type=at_least(1),
        default=Options.species,
        metavar="N",
        help="plotted over time; the table lists all (default: %(default)s)",
    )
    add_json(parser)


def _labels(paths: list[Path]) -> list[str]:
    """The paths without the folders that they all share."""
    whole = [os.path.abspath(path) for path in paths]
    if len(set(whole)) < len(whole):
        raise InputError(f"{max(whole, key=whole.count)} is given twice. Name each run once.")
    shared = os.path.commonpath([os.path.dirname(path) for path in whole])
    return [os.fsencode(os.path.relpath(path, shared)).decode(errors="backslashreplace") for path in whole]


def _check(arguments: argparse.Namespace) -> None:
    if arguments.png and arguments.csv is None:
        raise InputError("--png needs a folder for the pictures. Give one with --csv DIR.")
    if any(os.path.realpath(arguments.output) == os.path.realpath(path) for path in arguments.runs):
        raise InputError(f"{arguments.output} is a run to report on. Choose another --output.")
    check_output(arguments.output, arguments.overwrite or is_our_page(arguments.output), arguments.runs)
    if arguments.csv is not None:
        check_output(arguments.csv / LIST, arguments.overwrite)
    for path in arguments.runs:
        with RunReader(path) as reader:
            reader.require_steps()
            tell_of_run(reader)


def _read(arguments: argparse.Namespace, labels: list[str], options: Options) -> dict[str, Digest]:
    runs, catalogue = {}, Catalogue()
    for label, path in zip(labels, arguments.runs, strict=True):
        with RunReader(path) as reader:
            if options.skip * 1e3 > (end := reader.frame_time(-1)):
                raise InputError(f"The last frame of {path} is at {end / 1e3:g} ps. Give a --skip below that.")
            runs[label] = read_digest(reader, options, catalogue)
        for warning in filter(None, (spectrum_warning(runs[label]), spacing_warning(runs[label]))):
            _LOG.warning(f"{label}: {warning}")
    return runs


def _with_differences(page: Page, paths: list[Path], labels: list[str]) -> Page:
    """Runs are shown side by side, and never pooled. The page says what sets them apart besides their settings."""
    systems = []
    for path in paths:
        with RunReader(path) as reader:
            systems.append(recorded_system(reader))
    remarks: list[Item] = [
        f"Compared with {labels[0]}, {label} began with {' and '.join(parts)}."
        for label, system in zip(labels, systems, strict=True)
        if (parts := other_system(systems[0], system))
    ]
    return replace(page, sections=page.sections | {"Verdict": remarks + page.sections["Verdict"]})


def _check_parts(arguments: argparse.Namespace, names: Collection[str]) -> None:
    """Refuse to replace files unasked, and to leave those of an earlier report among the new ones."""
    folder = arguments.csv
    for name in names:
        check_output(folder / name, arguments.overwrite, arguments.runs)
    earlier = earlier_parts(folder, arguments.output)
    staying = sorted(file.name for file in folder.glob("*.csv") if file.name not in names and file not in earlier)
    if staying and not earlier and all((folder / name).exists() for name in _IN_EVERY_REPORT):
        raise InputError(
            f"{folder} holds an earlier report without its {LIST}, so {staying[0]} may be a part of it or your own. "
            "Remove that report's files, or choose another --csv."
        )


def _save(arguments: argparse.Namespace, page: Page) -> None:
    with Outputs() as outputs:
        if arguments.csv is None:
            outputs.write(arguments.output, page.html())
        else:
            parts = dict(page.files(arguments.png))
            _check_parts(arguments, parts)
            save_with_parts(outputs, page, arguments.output, arguments.csv, parts)


def execute(arguments: argparse.Namespace) -> int:
    labels = _labels(arguments.runs)
    limits = arguments.max_points, arguments.max_frames, arguments.max_species
    options = Options(*limits, arguments.skip, given_criteria(arguments))
    with contextlib.nullcontext() if arguments.csv is None else output_folder(arguments.csv):
        _check(arguments)
        runs = _read(arguments, labels, options)
        _save(arguments, _with_differences(report_page(runs), arguments.runs, labels))
    if arguments.json:
        print_json({"output": arguments.output, "runs": {label: run.summary() for label, run in runs.items()}})
    else:
        for label, run in runs.items():
            print(in_words(run.verdict, f"{label}: "))
        print(f"Wrote {arguments.output}.")
    return 0
