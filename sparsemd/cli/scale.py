"""`sparsemd scale`: size, strong and weak scaling. Each point is a `sparsemd run` of its own, under the launcher."""

from __future__ import annotations

import argparse
import functools
import logging
import os
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ellpack import Communicator, world

from ..analysis.scaling import MODES, Point, compact_repeat, outcome, plan, scaling_page, scaling_table, study_rows
from ..errors import CalculationError, InputError
from ..geometry.cell import heights
from ..io.origins import input_system
from ..io.outputs import Outputs, output_folder
from ..io.settings_file import make_settings
from ..machine import allowed_cores
from ..protocol.contradictions import without_idle
from ..protocol.stages import Stages
from ..settings import FORCE_ERROR, Settings
from ..stopping import STOPPED, Stopped, StopRequest
from .options import add_input, add_json, print_json, read_input
from .pages import at_least, in_words
from .scale_folder import LOGS, ScaleFolder
from .scale_runs import flags, time_run

_STEPS, _SIZES, _MOST_COPIES = 10, (1, 2, 4), 1_000_000
_LOG = logging.getLogger("sparsemd")


def _counts(text: str) -> list[int]:
    counts = sorted({at_least(1)(word) for word in text.split(",")})
    if counts[-1] > _MOST_COPIES:
        raise argparse.ArgumentTypeError(f"give at most {_MOST_COPIES}, not {counts[-1]}")
    return counts


def _modes(text: str) -> list[str]:
    words = {word.strip() for word in text.split(",")}
    if not words <= set(MODES):
        raise argparse.ArgumentTypeError(f"choose among {', '.join(MODES)}, not {text!r}")
    return [mode for mode in MODES if mode in words]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Here the defaults are --steps {_STEPS} (also over a settings file), --threads 1, --solver sparse."
    add = parser.add_argument
    add("--ranks", type=_counts, default=[1], metavar="N,N,...", help="rank counts (default: 1)")
    add("--sizes", type=_counts, metavar="N,N,...", help="copies of the input's cell (default: 1,2,4)")
    add("--modes", type=_modes, metavar="NAME,...", help="of size, strong and weak (default: all that are possible)")
    add("--launcher", metavar="COMMAND", help="such as 'srun -n {ranks} --exact' (default: 'mpirun -n {ranks}')")
    add("--no-warm-up", action="store_true", help="leave out the short first run that fills the compile cache")
    add("-o", "--output", type=Path, default="scaling", metavar="DIR", help="the folder (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace an earlier study in the folder")
    add_json(parser)
    add_input(parser)


def _launcher(template: str | None, ranks: int) -> list[str]:
    """The start of a command on `ranks` ranks. The default mpirun is the one beside Python, if there is one."""
    if template is None and ranks == 1:
        return []
    try:
        words = shlex.split(template or "mpirun")
    except ValueError as error:
        raise InputError(f"Cannot read --launcher {template}: {error}. Check its quotes.") from error
    beside_python = "" if template else f"{Path(sys.executable).parent}{os.pathsep}"
    if not words or not (program := shutil.which(words[0], path=beside_python + os.environ.get("PATH", os.defpath))):
        raise InputError(
            f"The launcher {template or 'mpirun'!r} was not found. Name yours with --launcher, load your MPI's module, "
            "or install the 'mpich' extra."
        )
    rest = words[1:] if "{ranks}" in "".join(words) else [*words[1:], "-n", "{ranks}"]
    return [program, *(word.replace("{ranks}", str(ranks)) for word in rest)]


def _studies(arguments: argparse.Namespace, periodic: bool) -> dict[str, list[Point]]:
    sizes, ranks = arguments.sizes or _SIZES, arguments.ranks
    studies = {mode: plan(mode, sizes if arguments.sizes or mode == "size" else [1], ranks) for mode in MODES}
    if arguments.modes:
        studies = {mode: studies[mode] for mode in arguments.modes}
    else:
        possible = MODES if periodic or arguments.sizes else ("strong",)
        studies = {mode: studies[mode] for mode in possible if len(studies[mode]) > 1} or {"strong": studies["strong"]}
    if not periodic and any(point.size > 1 for points in studies.values() for point in points):
        raise InputError(
            f"{arguments.input} has no cell, so it cannot be repeated. Give one with --cell, or study strong scaling "
            "alone: --modes strong, without --sizes."
        )
    return studies


def _base(arguments: argparse.Namespace, given: Settings) -> Settings:
    if given.stage:
        _LOG.info("Timing the first stage.")
        given = Stages(given)[0].settings.model_copy(update={"stage": ()})
    changes = {
        "steps": getattr(arguments, "steps", _STEPS),
        "threads": given.threads or 1,
        "seed": given.seed or 0,
        "solver": given.solver if "solver" in given.model_fields_set or given.model == "hartree-fock" else "sparse",
    }
    if changes["steps"] == 0:
        raise InputError("There is nothing to time in 0 steps. Give --steps 1 or more.")
    return make_settings(without_idle(given.model_dump() | changes))  # the later stages may have needed more


def _enlarged(base: Settings, size: int, cell: np.ndarray) -> Settings:
    factors = compact_repeat(size, heights(cell)) if size > 1 else (1, 1, 1)
    repeat = tuple(np.multiply(base.repeat, factors).tolist())
    return base.model_copy(update={"repeat": repeat, "charge": base.charge * size})


class _Timer:
    """Times the points of a study, with the `settings` of each, and keeps their results in the `folder`."""

    def __init__(
        self, folder: ScaleFolder, launchers: dict[int, list[str]], settings: dict[Point, Settings], warm: bool
    ) -> None:
        self._folder = folder
        self._launchers = launchers
        self._settings = settings
        self._warm = warm

    def result(self, point: Point, outputs: Outputs, stop: Callable[[], str]) -> dict[str, Any]:
        """Raises Stopped if a request to stop comes before the result."""
        launcher, settings = self._launchers[point.ranks], self._settings[point]
        command = shlex.join(launcher + flags(settings))
        if command not in self._folder.results:
            if not self._warm and not stop():
                self._warm_up(outputs, stop)
            result = {} if stop() else time_run(launcher, settings, self._folder.log(point), outputs, stop)
            if stop() and "seconds_per_step" not in result:
                raise Stopped(stop())
            self._folder.results[command] = result
        return self._folder.results[command]

    def _warm_up(self, outputs: Outputs, stop: Callable[[], str]) -> None:
        _LOG.info("Warming up.")
        point = min(self._settings, key=lambda point: (point.ranks == 1, point))
        brief = self._settings[point].model_copy(update={"steps": 2})
        time_run(self._launchers[point.ranks], brief, self._folder.log(None), outputs, stop, attempts=1)
        self._warm = True


def execute(arguments: argparse.Namespace) -> int:
    if world().size > 1:
        raise InputError("sparsemd scale starts the launcher itself. Run it without one, and give --ranks.")
    atoms, given = read_input(arguments, Communicator(), computed_here=False)
    assert atoms is not None
    base, path = _base(arguments, given), arguments.output
    if base.temperature is None and not atoms.get_velocities().any():
        base = base.model_copy(update={"temperature": 1.0})  # copies at rest would spend SCFs on being parted
    studies = _studies(arguments, bool(atoms.pbc.all()))
    points = sorted({point for points in studies.values() for point in points})
    launchers = {point.ranks: _launcher(arguments.launcher, point.ranks) for point in points}
    settings = {point: _enlarged(base, point.size, atoms.cell[:]) for point in points}
    results: dict[Point, dict[str, Any]] = {}
    with output_folder(path), output_folder(path / LOGS), StopRequest() as request:
        folder = ScaleFolder(path, input_system(atoms, base), base, points, arguments.overwrite)
        timer = _Timer(folder, launchers, settings, arguments.no_warm_up)
        for point in points:
            try:
                with Outputs() as outputs:  # so the folder changes only once the first run has not been refused
                    result = timer.result(point, outputs, functools.partial(request.reason, base.time_limit))
                    if not results and result.get("status") == 2:
                        raise InputError(result["failure"])
                    results[point] = result
                    rows = [row for mode, planned in studies.items() for row in study_rows(mode, planned, results)]
                    folder.save(outputs, scaling_table(rows))
            except Stopped as stop:
                done = f"{len(results)} of {len(points)} runs"
                _LOG.info(f"Stopped by {stop.reason}, after {done}. The same command goes on.")
                return STOPPED
            timing = result.get("failure") or f"{result['seconds_per_step']:.3g} s per step"
            _LOG.info(f"{len(atoms) * point.size:,} atoms, {point.ranks} rank{'s' * (point.ranks > 1)}: {timing}")
        _conclude(arguments, base, folder, rows)
    return 0


def _conclude(arguments: argparse.Namespace, base: Settings, folder: ScaleFolder, rows: list[dict[str, Any]]) -> None:
    """Write the page and the plots, and print the outcome."""
    accuracy = (
        f"force error {base.force_error or FORCE_ERROR:g} eV/Å"
        if base.threshold is None
        else f"threshold {base.threshold:g}"
    )
    subtitle = f"{arguments.input}, model {base.model}, {accuracy}, {base.steps} steps per run"
    cores = len(allowed_cores()) if arguments.launcher is None else None
    folder.finish(scaling_page(rows, subtitle, cores))
    if failures := [row["failure"] for row in rows if row["failure"]]:
        raise CalculationError(f"Not every run has finished; {folder.page} shows those that have. {failures[0]}")
    if arguments.json:
        print_json({"output": folder.page, "runs": rows})
    else:
        print(f"{in_words(outcome(rows, cores))}\nWrote {folder.page} and {folder.table}.")
