"""What `run` and `resume` share: carrying a run out, and its closing summary."""

from __future__ import annotations

import argparse
import collections
import contextlib
import logging
import math
import shlex
from collections.abc import Callable
from typing import Any

import numpy as np

from ellpack import Communicator

from ..analysis.drift import blocks, fit_drift
from ..analysis.peak_memory import peak_bytes
from ..dynamics.records import PHASES
from ..dynamics.threads import most_crowded
from ..io.production import Production
from ..io.run_reader import RunReader
from ..machine import thread_count
from ..protocol.stages import Stages
from ..ranks import on_root
from ..settings import Settings
from ..stopping import STOPPED, Stopped
from .options import print_json
from .terminal import Progress

_LOG = logging.getLogger("sparsemd")
_PER_STEP = {  # key of the summary: the column that it averages over this job's steps
    "seconds_per_step": "seconds",
    "row_entries": "row_entries",
    "products_per_step": "products",
    "bytes_sent_per_step": "bytes_sent",
    "messages_per_step": "messages_sent",
}
_KEYS = (  # of the summary
    *("output", "atoms", "ranks", "threads", "solver", "steps", "time", "stopped", "setup_seconds", *_PER_STEP),
    *("seconds_per_phase", "drift", "drift_rms", "kernel_rank_mean", "force_evaluations", "guard_events"),
    *("preconditioner_builds", "preconditioner_seconds", "preconditioner_row_entries", "peak_memory_bytes"),
)


def carry_out(path: str, set_up: Callable[[], Production], arguments: argparse.Namespace, comm: Communicator) -> int:
    """Set the run up, compute its steps with progress shown, print the summary, and return the exit status."""
    try:
        run = set_up()
    except Stopped as stop:
        _LOG.info(f"{stop}\nNext: sparsemd resume {shlex.quote(path)}")
        if arguments.json:
            known = {"output": path, "ranks": comm.size, "steps": 0, "stopped": stop.reason}
            print_json(dict.fromkeys(_KEYS) | known)
        return STOPPED
    settings, (threads, cores) = run.simulation.settings, most_crowded(thread_count(), comm)
    crowding = f" on {_count(cores, 'core')}" * (threads > cores)
    with run, contextlib.closing(Progress()) as progress:
        _LOG.info(
            f"{run.simulation.atoms} atoms, model {settings.model}, {settings.solver} solver, {_mesh(settings)}"
            f"{_count(comm.size, 'rank')} of {_count(threads, 'thread')}{crowding}; "
            f"step {max(run.last_step, 0)} to {settings.steps}{_course(run.simulation.stages, settings)}"
        )
        collections.deque(run.steps(progress), maxlen=0)  # a loop's variable would keep a frame of all atoms alive
    memory = comm.max(peak_bytes())
    summary = on_root(comm, lambda: _summarise(run, comm.size, memory))

    if arguments.json:
        _LOG.info(_in_words(summary))
        print_json(summary)
    else:
        print(_in_words(summary))
    return STOPPED if run.stopped else 0


def _mesh(settings: Settings) -> str:
    return "" if settings.kpoints == (1, 1, 1) else f"{' × '.join(map(str, settings.kpoints))} k-points, "


def _course(stages: Stages, settings: Settings) -> str:
    """What the steps will do."""
    text, last = "" if settings.stage else f", {settings.timestep:g} fs each", stages[-1]
    for stage in stages * bool(settings.stage):
        length = f"{stage.settings.steps} steps of {stage.settings.timestep:g} fs"
        text += f"\n  {stage.label}: {length}, {stage.description}"
    if settings.steps > last.last and (settings.stage or not last.is_steady):
        text += f"\n  From step {last.last} on, the run goes on as it ends there. Ramps stay at their last value."
    if settings.stage and settings.steps < last.last:
        text += f"\n  The run ends early, at step {settings.steps} of {last.last}. `resume --steps` goes on."
    return text


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _totals(reader: RunReader, name: str, first: int = 0) -> tuple[float, int]:
    """The sum and the count of a column's known values from step `first` on."""
    total, count = 0.0, 0
    for start, stop in blocks(reader.step_count - first):
        values = reader.column(name, first + start, first + stop)
        total, count = total + float(np.nansum(values)), count + int(np.isfinite(values).sum())
    return total, count


def _mean(reader: RunReader, name: str, first: int, otherwise: float = math.nan) -> float:
    total, count = _totals(reader, name, first)
    return total / count if count else otherwise


def _summarise(run: Production, ranks: int, memory: int) -> dict[str, Any]:
    """Costs are those of this job's steps, without step 0. Drift and counts are those of the whole run."""
    first = max(run.first_step, 1) if run.first_step <= run.last_step else 1
    with RunReader(run.path) as reader:
        drift, builds = fit_drift(reader), round(_totals(reader, "preconditioner_builds")[0])
        return {
            "output": str(run.path),
            "atoms": len(reader.numbers),
            "ranks": ranks,
            "threads": thread_count(),
            "solver": run.simulation.settings.solver,
            "steps": run.last_step,
            "time": float(reader.column("time", -1)[0]),
            "stopped": run.stopped or None,
            "setup_seconds": run.simulation.setup_seconds,
            **{key: _mean(reader, column, first) for key, column in _PER_STEP.items()},
            "seconds_per_phase": {phase: _mean(reader, f"seconds_{phase}", first) for phase in PHASES},
            "drift": drift.slope,
            "drift_rms": drift.rms,
            "kernel_rank_mean": _mean(reader, "kernel_rank", 1),
            "force_evaluations": round(_totals(reader, "force_evaluations")[0]),
            "guard_events": sum(event.kind == "guard" for event in reader.events),
            "preconditioner_builds": builds,
            "preconditioner_seconds": _totals(reader, "seconds_preconditioner")[0] / builds if builds else 0.0,
            "preconditioner_row_entries": _mean(reader, "preconditioner_row_entries", 0, 0.0),
            "peak_memory_bytes": memory,
        }


def _in_words(summary: dict[str, Any]) -> str:
    path, seconds = shlex.quote(summary["output"]), summary["seconds_per_step"]
    end = f"Stopped by {summary['stopped']}" if summary["stopped"] else "Finished"
    lines = {"set-up": f"{summary['setup_seconds']:.3g} s"}
    if seconds > 0:
        lines["time per step"] = f"{seconds:.3g} s"
        phases = summary["seconds_per_phase"].items()
        lines |= {f"  {phase}": f"{spent / seconds:<5.0%}{spent:.3g} s" for phase, spent in phases if spent > 0}
        lines["drift"] = f"{summary['drift']:.3g} meV/atom/ps, {summary['drift_rms']:.2g} meV/atom rms about that line"
        lines["mean kernel rank"] = f"{summary['kernel_rank_mean']:.2f}"
        lines["preconditioner"] = _count(summary["preconditioner_builds"], "build")
        lines["guard"] = _count(summary["guard_events"], "event")
    lines["peak memory"] = f"{summary['peak_memory_bytes'] / 1e6:.0f} MB on the largest rank"
    following = f"sparsemd resume {path}" if summary["stopped"] else f"sparsemd report {path} --output report.html"
    return "\n".join(
        [
            f"{end} at step {summary['steps']}, {summary['time']:g} fs.",
            *(f"  {label:18}{text}" for label, text in lines.items()),
            f"Next: {following}",
        ]
    )
