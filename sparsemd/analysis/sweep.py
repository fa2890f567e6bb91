"""The comparison of a sweep's runs, and the choice of a threshold."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .chemistry_report import census_items
from .digest import Digest
from .page import Banner, Finding, Item, Page
from .plots import Curves, Plot
from .replicas import arrhenius_items, band_plots, reaction_energies, species_bands, state_table
from .report import sections, with_stages
from .shocks import hugoniot_items
from .tables import Table

TRUNCATIONS = ("threshold", "force_error")  # the settings whose sweep compares forces
_SHOCK_STRENGTHS = ("shock_speed", "pressure", "pressure_end")
_FULL = 0.95  # of the reference's entries per row
_ERRORS = {
    "force_error": "largest force error (eV/Å)",
    "force_error_rms": "rms force error (eV/Å)",
    "energy_error": "energy error (meV/atom)",
    "force_error_max": "force error measured in the run (eV/Å)",
}
_MEASURES = {
    "drift": "drift (meV/atom/ps)",
    "drift_rms": "rms about the drift (meV/atom)",
    "residual_max": "largest residual (e)",
    "kernel_rank_mean": "mean kernel rank",
    "row_entries": "entries per row",
    "peak_memory_bytes": "peak memory (MB)",
    "seconds_per_step": "time per step (s)",
}
_TIMES = {"half_time": "time to half (ps)", "explosion_time": "time to explosion (ps)"}


@dataclass(frozen=True)
class Trial:
    """One run, and what has come of it."""

    label: str
    value: Any  # a number, or else the label
    file: str  # the name of the run file
    status: str  # "done", "failed", "stopped" or "waiting"
    message: str  # of a failure
    measured: Mapping[str, float]  # what the run file does not hold: errors and memory
    digest: Digest | None
    replica: int = 0  # from 1; 0 in a sweep without replicas
    seed: int | None = None

    def title(self, name: str) -> str:
        return ", ".join(
            filter(None, (name and f"{name} {self.label}", f"replica {self.replica}" * bool(self.replica)))
        )

    def summary(self) -> dict[str, Any]:
        """Plain numbers and text, with NaN for what is not known."""
        known = {**(self.digest.overview() if self.digest else {}), **self.measured}
        numbers = {key: known.get(key, math.nan) for key in (*_ERRORS, *_MEASURES, *_TIMES)}
        outcome = {"status": self.status, "message": self.message, "steps": known.get("steps", 0)}
        outcome |= {"shocks": known["shocks"]} if known.get("shocks") else {}
        outcome |= {"replica": self.replica, "seed": self.seed} if self.replica else {}
        return {"value": self.value, "file": self.file, **outcome, "verdict": known.get("verdict"), **numbers}


def errors_against(reference: Sequence[tuple[float, np.ndarray]], trial: Sequence[tuple[float, np.ndarray]]) -> dict:
    """The worst errors over some geometries, each given as its energy and forces. A force error is a component's."""
    energies, forces = (np.array([each[k] for each in trial]) - [each[k] for each in reference] for k in (0, 1))
    return {
        "force_error": float(np.abs(forces).max()),
        "force_error_rms": float(np.sqrt((forces**2).mean(axis=(1, 2)).max())),
        "energy_error": float(np.abs(energies).max() * 1e3 / forces.shape[1]),
    }


def _compared(trials: Sequence[Trial]) -> list[Trial]:
    """The finished thresholds whose errors are known, from the reference to the loosest."""
    known = [trial for trial in trials if trial.status == "done" and "force_error" in trial.measured]
    return sorted(known, key=lambda trial: trial.value)


def loosest_threshold(trials: Sequence[Trial], force_error: float) -> Trial | None:
    """The loosest threshold whose run finished and whose forces are within `force_error` of the reference's."""
    compared = _compared(trials)
    within = [trial for trial in compared if trial.measured["force_error"] <= force_error]
    return within[-1] if len(compared) > 1 and within else None


def advice(trials: Sequence[Trial], force_error: float) -> Finding:
    """The outcome of a sweep of the threshold, in words."""
    best, compared = loosest_threshold(trials, force_error), _compared(trials)
    if best is None:
        return Finding("No threshold can be named", "unknown", "That takes at least two finished values.")
    reference, goal = compared[0], f"a force error of {force_error:g} eV/Å"
    if best is reference:
        text = f"The next one, {compared[1].value:g}, is off by {compared[1].measured['force_error']:.2g} eV/Å."
        if reference.value:
            text += " The reference's own error is not known."
        return Finding(f"Only the reference, {best.value:g}, meets {goal}", "caution", f"{text} Add tighter values.")
    text = f"Its forces are within {best.measured['force_error']:.2g} eV/Å of those at threshold {reference.value:g}."
    if best is compared[-1]:
        text += " No looser value has finished, so one may do as well."
    if best.summary()["row_entries"] > _FULL * reference.summary()["row_entries"]:
        text += " It drops hardly an entry here, so a larger system may show a larger error."
    grade = best.digest.verdict.conclusion.grade if best.digest else "unknown"
    if grade in ("caution", "bad"):
        text += " But its run did not pass every check: see the verdict."
    title = f"The loosest threshold that meets {goal} is {best.value:g}"
    return Finding(title, grade if grade in ("caution", "bad") else "good", text)


def _shown(trial: Trial) -> dict[str, Any]:
    """The summary in the units of the page."""
    summary = trial.summary()
    return summary | {"peak_memory_bytes": summary["peak_memory_bytes"] / 1e6}


def _plots(name: str, trials: Sequence[Trial], force_error: float | None) -> list[Item]:
    numeric = all(isinstance(trial.value, int | float) for trial in trials)
    rows = [_shown(trial) for trial in trials if trial.status == "done"]
    rows = sorted(rows, key=lambda row: row["value"]) if numeric else rows
    x = np.array([row["value"] for row in rows], float if numeric else object)
    wide = numeric and len(x) > 1 and x.min() > 0 and x.max() >= 30 * x.min()
    wide |= name in TRUNCATIONS

    def plot(key: str, title: str, **style: Any) -> Plot:
        y_label = (_ERRORS | _MEASURES)[key]
        quantity = y_label.partition(" (")[0]
        curves = Curves(x, {quantity: np.array([row[key] for row in rows], float)}).only(quantity)
        if key in _ERRORS:
            style |= {"kind": "points", "x_scale": "log", "y_scale": "log"}
        elif numeric and not (wide and 0 in x):  # a logarithmic axis has no place for 0
            style |= {"kind": "points", "x_scale": "log" if wide else "linear", "from_zero": key != "drift"}
        else:
            style |= {"kind": "bars"}
        return Plot(f"sweep_{key}", title, name, y_label, {"": curves}, **style)

    plots: list[Item] = []
    if name in TRUNCATIONS and len(_compared(trials)) > 1:
        note = "Self-consistent, against the tightest value, at the first and last geometry of that value's run."
        level = {} if force_error is None else {"level": ("goal", force_error)}
        plots.append(plot("force_error", "Force error", note=note, **level))
        plots.append(plot("energy_error", "Energy error"))
    return [
        *plots,
        plot("drift", "Drift"),
        plot("row_entries", "Fill of the density matrix"),
        plot("peak_memory_bytes", "Memory", note="Of the largest rank, with the program."),
        plot("seconds_per_step", "Time"),
    ]


def sweep_table(name: str, trials: Sequence[Trial]) -> Table:
    rows, replicas = [_shown(trial) for trial in trials], trials[0].replica > 0
    keys = ({"value": name} if name else {}) | ({"replica": "replica", "seed": "seed"} if replicas else {})
    keys |= {"status": "status", "steps": "steps", **(_ERRORS if name in TRUNCATIONS else {}), **_MEASURES}
    keys |= {key: title for key, title in _TIMES.items() if any(row[key] > 0 for row in rows)}
    keys |= {"verdict": "verdict"} if replicas else {}
    cells = [[row[key] for key in keys] for row in rows]
    return Table("sweep", "Every run" if replicas else "Every value", list(keys.values()), cells, digits=3)


def hugoniot(name: str, trials: Sequence[Trial]) -> list[Item]:
    """Of each finished run's last shock: first a table, then plots. Nothing without shocks.

    Only shocks that differ in their strength alone lie on one Hugoniot. Others get the table.
    """
    done = [(f"{one.label} #{one.replica}" if one.replica else one.label, one.digest) for one in _done(trials)]
    shocks = {label: digest.shocks[-1] for label, digest in done if digest and digest.shocks}
    items = hugoniot_items(name or "replica", shocks) if shocks else []
    return items if name in _SHOCK_STRENGTHS else items[:1]


def _done(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.status == "done"]


def states_of(name: str, trials: Sequence[Trial]) -> dict[str, list[Digest]]:
    """The finished runs of each value, if there are replicas or temperatures to compare."""
    states: dict[str, list[Digest]] = {}
    for trial in _done(trials):
        if trial.digest and (trial.replica or name == "temperature"):
            states.setdefault(f"{name} {trial.label}" if name else "all replicas", []).append(trial.digest)
    return states


def _trouble(name: str, trials: Sequence[Trial]) -> list[Item]:
    """The runs that have not finished; and among replicas, of which the page shows few, those that are not sound."""
    banners: list[Item] = []
    unfinished = [Finding(trial.title(name), "bad", trial.message) for trial in trials if trial.status == "failed"]
    waiting = Counter(trial.label for trial in trials if trial.status in ("stopped", "waiting"))
    for label, count in waiting.items():
        text = f"{count} not finished" if trials[0].replica else "Not finished"
        title = f"{name} {label}" if name else "Replicas"
        unfinished.append(Finding(title, "unknown", f"{text}. The same command goes on from here."))
    if unfinished:
        text = "The plots against the setting leave these out."
        if trials[0].replica:
            text = "The means leave these out. If runs fail because they react fast, that makes the rates too low."
        title = f"Not every {'run' if trials[0].replica else 'value'} has finished"
        banners.append(Banner(Finding(title, "caution", text), unfinished))
    verdicts = {trial.title(name): trial.digest.verdict for trial in _done(trials) if trial.replica and trial.digest}
    doubts: dict[tuple[str, str], list[str]] = {}
    for title, verdict in verdicts.items():
        for one in verdict.findings:
            if one.grade in ("caution", "bad"):
                doubts.setdefault((one.grade, one.title), []).append(f"{title}: {one.text}")
    if doubts:
        count = sum(verdict.conclusion.grade in ("caution", "bad") for verdict in verdicts.values())
        title = f"{count} of {len(verdicts)} finished runs did not pass every check"
        text = "They count in the means all the same. The table of every run says which they are."
        checks = [
            Finding(check, grade, f"In {len(runs)} of them, first in {runs[0]}")
            for (grade, check), runs in sorted(doubts.items())
        ]
        banners.append(Banner(Finding(title, checks[0].grade, text), checks))
    return banners


def sweep_page(name: str, trials: Sequence[Trial], subtitle: str, force_error: float | None) -> Page:
    """The values side by side, then the report that compares their runs. `force_error` is the goal for thresholds.

    With replicas, the chemistry is that of all together, and the rest of the report is on the first of each value.
    """
    states, firsts = states_of(name, trials), [trial for trial in trials if trial.replica < 2]
    runs = {trial.title(name): trial.digest for trial in firsts if trial.digest}
    items: list[Item] = [] if force_error is None else [Banner(advice(trials, force_error))]
    fitted, by_reaction = (arrhenius_items(states), reaction_energies(states)) if name == "temperature" else ([], [])
    bands = with_stages(band_plots(states), runs) if states and trials[0].replica else []
    items += [*_trouble(name, trials), *fitted, *bands, *state_table(states), *by_reaction, *hugoniot(name, trials)]
    items += [sweep_table(name, trials), *(_plots(name, firsts, force_error) if name else [])]
    parts = {"Outcome": items}
    if bands:
        parts["Chemistry of all replicas"] = with_stages(species_bands(states), runs)
        for number, (title, own) in enumerate(states.items(), 1):
            parts["Chemistry of all replicas"] += census_items(
                own, *(f"_{number}", f": {title}") if len(states) > 1 else ("", "")
            )
    title = f"Sweep of {name}" if name else "Replicas"
    return Page(title, subtitle, parts | (sections(runs, chemistry=not bands) if runs else {}))
