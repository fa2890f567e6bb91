"""`sparsemd sweep`: one run for each value of a setting, from one start and seed, and a page that compares them."""

from __future__ import annotations

import argparse
import contextlib
import logging
import math
from pathlib import Path
from typing import Any

from ellpack import world

from ..analysis.digest import Options, read_digest
from ..analysis.species import Catalogue
from ..analysis.sweep import TRUNCATIONS, Trial, advice, hugoniot, loosest_threshold, sweep_page, sweep_table
from ..analysis.tables import Table
from ..errors import CalculationError, InputError
from ..io.claim import Claim
from ..io.run_reader import RunReader
from ..io.settings_file import make_settings
from ..io.structures import load_atoms
from ..io.sweep_folder import RECORD, SweepFolder
from ..protocol.contradictions import check_reaches_a_stage, without_idle
from ..ranks import kept_on_root, on_root
from ..settings import Settings
from ..stopping import STOPPED
from ..text import spelled
from .options import add_input, add_json, parse_value, print_json, read_settings
from .pages import at_least, make_folder, save, save_parts
from .sweep_runs import SweepRuns

_FORCE_ERROR = 1e-3  # eV/Å
_LOG = logging.getLogger("sparsemd")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = (
        f"With --vary threshold, --force-error is the error that the recommended value must meet ({_FORCE_ERROR:g})."
    )
    add(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=A,B,...",
        help="the setting and its values; separate them with ; if they hold commas",
    )
    add("-o", "--output", type=Path, default="sweep", metavar="DIR", help="the folder (default: %(default)s)")
    add("--overwrite", action="store_true", help="start afresh, instead of going on with the sweep in the folder")
    add("--duration", type=at_least(0.0), metavar="FS", help="of each run, instead of --steps: to compare time steps")
    add_json(parser)
    add_input(parser)


def _parse(texts: list[str]) -> tuple[str, list[Any]]:
    """The setting's name and its values."""
    if len(texts) > 1:
        raise InputError("A sweep varies one setting. Give --vary once.")
    name, _, listed = texts[0].partition("=")
    name = name.strip().replace("-", "_")
    if name not in Settings.model_fields and name and listed:
        make_settings({name: listed}, "--vary")  # refuses it, and suggests the right spelling
    words = [word.strip() for word in listed.split(";" if ";" in listed else ",") if word.strip()]
    if not name or not words:
        raise InputError(f"Cannot read --vary {texts[0]}. Write it like --vary threshold=1e-6,1e-5.")
    if name == "time_limit":
        raise InputError("The time limit holds for the sweep as a whole. Vary steps instead.")
    if name == "stage":
        raise InputError("A sweep cannot vary the stages. Vary a setting that they leave to the top of the file.")
    return name, [parse_value(name, word) for word in words]


def _variants(base: Settings, name: str, values: list[Any], duration: float | None) -> dict[str, Settings]:
    """The checked settings of each run, by the label of its value."""
    variants = {}
    for value in values:
        settings = make_settings(without_idle(base.model_dump() | {name: value}) | {name: value}, "--vary")
        if duration is not None:
            steps = round(duration / settings.timestep, 0)
            settings = make_settings(settings.model_dump() | {"steps": steps}, "--duration")
        if name in TRUNCATIONS and getattr(settings, name) is None:
            raise InputError(f"--vary needs numbers for {name}. Leave out none.")
        if (label := spelled(getattr(settings, name))) in variants:
            raise InputError(f"--vary gives {name} = {label} twice. Give each value once.")
        variants[label] = settings
    return variants


def _goal(arguments: argparse.Namespace, name: str) -> float | None:
    """In a sweep of the threshold, --force-error is no setting: it says which value to recommend."""
    if name != "threshold":
        return None
    goal = vars(arguments).pop("force_error", None)
    if goal is not None and not (isinstance(goal, int | float) and 0 <= goal < math.inf):
        raise InputError(f"--force-error cannot be {goal}: it must be a number of at least 0, in eV/Å.")
    return _FORCE_ERROR if goal is None else float(goal)


def _base(arguments: argparse.Namespace, name: str, settings: Settings) -> Settings:
    """The settings that the runs share, once the flags are known to fit together."""
    if arguments.duration is not None and (name == "steps" or "steps" in arguments):
        raise InputError("Both --duration and steps set the length of the runs. Give only one.")
    if settings.stage and arguments.duration is not None:
        raise InputError("Both --duration and the stages set the length of the runs. Give only one.")
    check_reaches_a_stage(settings, name, "--vary")
    if name not in TRUNCATIONS:
        return settings
    if settings.solver == "dense":
        raise InputError(f"The dense solver has no {name}. Sweep it with --solver sparse.")
    return settings.model_copy(update={"solver": "sparse"})  # auto would diagonalise a small system


def _trials(name: str, variants: dict[str, Settings], folder: SweepFolder) -> list[Trial]:
    trials, catalogue = [], Catalogue()
    for label, settings in variants.items():
        entry, reached, digest = folder.trials[label], folder.reached(label), None
        if reached >= 0:
            with RunReader(folder.run_file(label)) as reader:
                digest = read_digest(reader, Options(), catalogue)
        status = "done" if reached >= settings.steps else "stopped" if reached >= 0 else "waiting"
        status = "failed" if entry.get("failure") and status != "done" else status
        value = getattr(settings, name)
        measured = {"peak_memory_bytes": entry.get("peak_memory_bytes", float("nan")), **entry.get("errors", {})}
        value = value if type(value) in (int, float) else label
        trials.append(Trial(label, value, entry["file"], status, entry.get("failure", ""), measured, digest))
    return trials


def _conclude(arguments: argparse.Namespace, name: str, runs: SweepRuns, goal: float | None) -> int:
    """Write the page and the numbers, print the outcome, and give the exit status."""
    folder = runs.folder
    trials = _trials(name, runs.variants, folder)
    seed = "" if name == "seed" else f", with seed {folder.seed}"
    page, path = sweep_page(name, trials, f"From {arguments.input}{seed}", goal), folder.path / "report.html"
    table = sweep_table(name, trials)
    save(path, page.html())
    save(folder.path / "sweep.csv", table.csv())
    make_folder(folder.path / "csv")
    save_parts(page, folder.path / "csv", pictures=False)
    if all(trial.status == "failed" for trial in trials):
        raise CalculationError(f"Every run failed. With {name} = {trials[0].label}: {trials[0].message}")
    if runs.stopped:
        _LOG.info(f"Stopped by {runs.stopped}. The same command goes on from here.")
    if arguments.json:
        summary = {"output": path, "vary": name, "seed": folder.seed, "runs": [trial.summary() for trial in trials]}
        if goal is not None:
            best = loosest_threshold(trials, goal)
            summary |= {"force_error": goal, "loosest_threshold": best.value if best else None}
        print_json(summary)
    else:
        tables = [one for one in hugoniot(name, trials) if isinstance(one, Table)]
        print(*(one.text() for one in (table, *tables)), sep="\n\n")
        if goal is not None:
            finding = advice(trials, goal)
            print(f"{finding.title}. {finding.text}")
        print(f"Wrote {path}.")
    return STOPPED if runs.stopped else 0


def execute(arguments: argparse.Namespace) -> int:
    comm = world()
    name, values = _parse(arguments.vary)
    goal = _goal(arguments, name)
    base = _base(arguments, name, read_settings(arguments, comm, [{name: value} for value in values]))
    variants = on_root(comm, lambda: _variants(base, name, values, arguments.duration))
    atoms = kept_on_root(comm, lambda: load_atoms(base))
    with contextlib.ExitStack() as stack:

        def open_folder() -> SweepFolder:
            assert atoms is not None
            make_folder(arguments.output)
            stack.callback(Claim(arguments.output / RECORD).release)
            folder = SweepFolder(arguments.output, name, base, atoms, arguments.overwrite)
            folder.add(list(variants))
            return folder

        runs = SweepRuns(name, variants, atoms, on_root(comm, open_folder), comm)
        runs.carry_out()
        return on_root(comm, lambda: _conclude(arguments, name, runs, goal))
