"""`sparsemd sweep`: one run for each value of a setting, from one start and seed, and a page that compares them."""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from ellpack import world

from ..analysis.chemistry.catalogue import Catalogue
from ..analysis.chemistry.findings import Findings
from ..analysis.digest import Options, read_digest
from ..analysis.replicas import activation, activation_finding, activation_record, state_record, state_table
from ..analysis.sweep import TRUNCATIONS, Trial, advice, hugoniot, loosest_threshold, states_of, sweep_page, sweep_table
from ..analysis.tables import Table
from ..errors import CalculationError, InputError
from ..io.claim import Claim
from ..io.origins import Origin, recorded_system
from ..io.outputs import Outputs, check_not_input, output_folder
from ..io.run_reader import RunReader
from ..io.settings_file import make_settings
from ..io.sweep_folder import CURE, RECORD, SweepFolder
from ..protocol.contradictions import check_reaches_a_stage
from ..protocol.stages import Stages
from ..ranks import on_root
from ..settings import Settings
from ..stopping import STOPPED, Stopped
from ..text import spelled
from .options import add_input, add_json, parse_value, print_json, read_given, read_input
from .pages import (
    add_criteria,
    add_skip,
    at_least,
    check_study_file,
    earlier_parts,
    given_criteria,
    is_our_page,
    save_study,
)
from .sweep_checks import SweepChecks, Vary, varied
from .sweep_runs import SweepRuns

_FORCE_ERROR = 1e-3  # eV/Å
_MOST_RUNS = 100_000
_PAGE, _TABLE, _PARTS = "report.html", "sweep.csv", "csv"
_LOG = logging.getLogger("sparsemd")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = (
        f"With --vary threshold, --force-error is the error that the recommended value must meet ({_FORCE_ERROR:g})."
    )
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="the setting and its values; separate them with ; if they hold commas",
    )
    add("--replicas", type=at_least(1), metavar="N", help="runs of each value, each with a seed of its own")
    add(
        "--ranks-per-run",
        type=at_least(1),
        metavar="N",
        help="the least that a run gets, while others run beside it (default: 1 with --replicas, and else all)",
    )
    add("-o", "--output", type=Path, default="sweep", metavar="DIR", help="the folder (default: %(default)s)")
    add("--overwrite", action="store_true", help="start afresh, instead of going on with the sweep in the folder")
    add("--duration", type=at_least(0.0), metavar="FS", help="of each run, instead of --steps: to compare time steps")
    add("--png", action="store_true", help="save every plot as a picture beside its CSV file")
    add_skip(parser)
    add_criteria(parser)
    add_json(parser)
    add_input(parser)


def _parse(texts: list[str], replicas: int | None) -> tuple[str, list[Any]]:
    """The setting's name and its values. Both are empty for replicas of one state."""
    if not texts and replicas is None:
        raise InputError("A sweep needs something to vary. Give --vary NAME=A,B,... or --replicas N, or both.")
    if (replicas or 1) * (len(re.findall("[,;]", "".join(texts))) + 1) > _MOST_RUNS:
        raise InputError(f"A sweep can have {_MOST_RUNS:,} runs. Give fewer values or --replicas.")
    if not texts:
        return "", []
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
    if name == "seed" and replicas is not None:
        raise InputError("Both --vary seed and --replicas choose the seeds. Give only one.")
    if name == "stage":
        raise InputError("A sweep cannot vary the stages. Vary a setting that they leave to the top of the file.")
    return name, [parse_value(name, word) for word in words]


def _variants(arguments: argparse.Namespace, vary: Vary, name: str, values: list[Any]) -> dict[str, Settings]:
    """The checked settings of each run, by the label of its value."""
    variants = {}
    for change in [{name: value} for value in values] or [{}]:
        settings = vary(change)
        if arguments.duration is not None:
            steps = round(arguments.duration / settings.timestep, 0)
            settings = make_settings(settings.model_dump() | {"steps": steps}, "--duration")
        if name in TRUNCATIONS and getattr(settings, name) is None:
            raise InputError(f"--vary needs numbers for {name}. Leave out none.")
        if (label := name and spelled(getattr(settings, name))) in variants:
            raise InputError(f"--vary gives {name} = {label} twice. Give each value once.")
        if (arguments.replicas or 1) > 1 and not any(stage.is_random for stage in Stages(settings)):
            raise InputError(
                "Nothing in these runs is drawn at random, so the replicas would all be the same. "
                "Set a temperature above 0, without keep_velocities or with a thermostat."
            )
        if arguments.skip and arguments.skip * 1e3 >= (end := Stages(settings).at(settings.steps).time(settings.steps)):
            raise InputError(f"A run ends at {end / 1e3:g} ps. Give a --skip below that.")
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


def _trials(name: str, runs: SweepRuns, replicas: bool, options: Options) -> list[Trial]:
    trials, catalogue, folder = [], Catalogue(), runs.folder
    for run in runs.runs:
        entry, reached, digest = folder.trials[run.key], folder.reached(run.key), None
        if reached >= 0:
            with RunReader(folder.run_file(run.key)) as reader:
                digest = read_digest(reader, options, catalogue)
        status = "done" if reached >= run.settings.steps else "stopped" if reached >= 0 else "waiting"
        status = "failed" if entry.get("failure") and status != "done" else status
        value = getattr(run.settings, name, None)
        measured = {"peak_memory_bytes": entry.get("peak_memory_bytes", float("nan")), **entry.get("errors", {})}
        value = value if type(value) in (int, float) else run.label
        outcome = entry["file"], status, entry.get("failure", "")
        trials.append(Trial(run.label, value, *outcome, measured, digest, run.replica * replicas, run.settings.seed))
    return trials


def _check_pooled(runs: SweepRuns, plans: dict[str, Origin]) -> None:
    """What was to be alike in the runs must have come out alike: their input may have changed under the sweep."""
    firsts: dict[tuple[str, str], tuple[str, Path]] = {}
    for run in runs.runs:
        if run.label in plans and runs.folder.reached(run.key) >= 0:
            with RunReader(runs.folder.run_file(run.key)) as reader:
                for part, found in recorded_system(reader).items():
                    first, path = firsts.setdefault((part, plans[run.label].system[part]), (found, reader.path))
                    if found != first:
                        raise CalculationError(
                            f"The input changed during the sweep: {reader.path} has {part} than {path}. {CURE}"
                        )


def _summary(name: str, trials: list[Trial], goal: float | None) -> dict[str, Any]:
    summary: dict[str, Any] = {"runs": [trial.summary() for trial in trials]}
    if states := states_of(name, trials):
        summary["states"] = [
            {"state": title, **state_record(runs), **Findings([run.chemistry for run in runs]).summary()}
            for title, runs in states.items()
        ]
    if name == "temperature":
        summary["activation"] = {kind: activation_record(fit) for kind, fit in activation(states).items()}
    if goal is not None:
        best = loosest_threshold(trials, goal)
        summary |= {"force_error": goal, "loosest_threshold": best.value if best else None}
    return summary


def _in_words(name: str, trials: list[Trial], goal: float | None) -> str:
    """Many replicas would not fit a terminal, so they are only counted."""
    states, items = states_of(name, trials), [] if trials[0].replica else [sweep_table(name, trials)]
    parts = [one.text() for one in (*items, *state_table(states), *hugoniot(name, trials)) if isinstance(one, Table)]
    findings = [advice(trials, goal)] if goal is not None else []
    findings += [activation_finding(*entry, states) for entry in activation(states).items() if name == "temperature"]
    lines = [f"{finding.title}. {finding.text}" for finding in findings]
    if trials[0].replica:
        grades = Counter(one.summary()["verdict"] if one.status == "done" else one.status for one in trials)
        lines.append(f"Runs: {', '.join(f'{count} {grade}' for grade, count in grades.items())}.")
    return "\n".join(filter(None, ["\n\n".join(parts), *lines]))


def _conclude(arguments: argparse.Namespace, name: str, runs: SweepRuns, goal: float | None, options: Options) -> int:
    """Write the page and the numbers, print the outcome, and give the exit status."""
    folder = runs.folder
    trials = _trials(name, runs, arguments.replicas is not None, options)
    seed = "" if name == "seed" else f", with seed {folder.seed}"
    page, path = sweep_page(name, trials, f"From {arguments.input}{seed}", goal), folder.path / _PAGE
    with Outputs() as outputs:
        outputs.write(folder.path / _TABLE, sweep_table(name, trials).csv())
        save_study(outputs, page, path, folder.path / _PARTS, arguments.png)
    if all(trial.status == "failed" for trial in trials):
        raise CalculationError(f"Every run failed. With {runs.runs[0].title}: {trials[0].message}")
    if runs.stopped:
        _LOG.info(f"Stopped by {runs.stopped}. The same command goes on from here.")
    if arguments.json:
        print_json({"output": path, "vary": name or None, "seed": folder.seed, **_summary(name, trials, goal)})
    else:
        print(f"{_in_words(name, trials, goal)}\nWrote {path}.")
    return STOPPED if runs.stopped else 0


def _open_folder(
    arguments: argparse.Namespace, name: str, base: Settings, variants: dict[str, Settings], stack: contextlib.ExitStack
) -> SweepFolder:
    """The folder is ours for as long as the `stack` lasts. None of its files changes yet."""
    path = arguments.output
    stack.enter_context(output_folder(path))
    stack.enter_context(output_folder(path / _PARTS))
    stack.callback(Claim(path / RECORD).release)
    folder = SweepFolder(path, name, base, arguments.overwrite)
    check_study_file(path / _PAGE, is_our_page(path / _PAGE))
    check_study_file(path / _TABLE, (path / RECORD).exists())
    inputs = {settings.structure for settings in variants.values()}
    for file in folder.obsolete:
        check_not_input(file, inputs)
    folder.add(list(variants), arguments.replicas)
    return folder


def _begin(folder: SweepFolder) -> None:
    """Save the record. With that, an earlier sweep that this one replaces goes as a whole."""
    page, table = folder.path / _PAGE, folder.path / _TABLE
    with Outputs() as outputs:
        folder.save(outputs)
        for file in (
            [] if folder.goes_on else [*folder.obsolete, *earlier_parts(folder.path / _PARTS, page), page, table]
        ):
            outputs.remove(file)


def execute(arguments: argparse.Namespace) -> int:
    comm = world()
    name, values = _parse(arguments.vary, arguments.replicas)
    goal, options = _goal(arguments, name), Options(skip=arguments.skip, criteria=given_criteria(arguments))
    spares = [{name: value} for value in values]
    atoms, settings = read_input(arguments, comm, spares)
    base = _base(arguments, name, settings)
    vary = functools.partial(varied, base, on_root(comm, lambda: read_given(arguments, spares)))
    variants = on_root(comm, lambda: _variants(arguments, vary, name, values))
    with contextlib.ExitStack() as stack:
        folder = on_root(comm, lambda: _open_folder(arguments, name, base, variants, stack))
        variants = {label: folder.as_begun(settings) for label, settings in variants.items()}
        runs = SweepRuns(name, variants, arguments.replicas, atoms, folder, comm)
        checks = SweepChecks(name, atoms, folder, comm)
        try:
            checks.check(vary, runs.runs)
        except Stopped as stop:
            _LOG.info(f"{stop} Nothing is written: the same command starts again.")
            if arguments.json:
                print_json({"output": None, "vary": name or None, "seed": None, "runs": []})
            return STOPPED
        on_root(comm, lambda: _begin(folder))
        runs.carry_out(max(1, comm.size // (arguments.ranks_per_run or (1 if arguments.replicas else comm.size))))
        on_root(comm, lambda: _check_pooled(runs, checks.plans))
        return on_root(comm, lambda: _conclude(arguments, name, runs, goal, options))
