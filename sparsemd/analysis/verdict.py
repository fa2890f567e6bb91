"""Whether a run can be trusted: its drift, errors, residual, electron count and events, each graded."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from ase.units import kB

from ..dynamics.records import Event
from ..protocol.stages import Stages
from ..settings import Settings
from .chemistry.census import Census
from .drift import Drift
from .page import Banner, Finding
from .series import Series

# Up to the first limit is good, up to the second calls for caution, and beyond is bad.
DRIFT_LIMITS = (1.0, 10.0)  # per cent of kT, for each atom over the whole run
ENERGY_LIMITS = (1.0, 10.0)  # meV/atom, or per cent of kT if that is more
RESIDUAL_LIMITS = (0.01, 0.05)  # e, rms
MISCOUNT_LIMITS = (0.01, 0.05)  # electrons in the whole box
FORCE_LIMITS = (0.01, 0.1)  # eV/Å; a lower force_error lowers them
SHORTEST_SPAN = 0.1  # ps, some ten periods of a stretching vibration
_COLDEST = 10.0  # K, for the kT of a run in which next to nothing moves

_CONCLUSIONS = {  # worst first
    "bad": ("Do not trust this run", "At least one check has failed."),
    "caution": ("Use this run with caution", "No check has failed, but not all are good."),
    "unknown": ("Too short to judge", "Nothing has gone wrong so far, but the drift cannot be measured yet."),
    "good": ("This run is sound", "Energy is conserved, and the charges stay self-consistent."),
}


def _graded(title: str, value: float, limits: tuple[float, float], text: str, cure: str) -> Finding:
    if value <= limits[0]:
        return Finding(title, "good", f"{text}; up to {limits[0]:g} is good.")
    grade = "caution" if value <= limits[1] else "bad"
    return Finding(title, grade, f"{text}; up to {limits[0]:g} is good, and over {limits[1]:g} is bad. {cure}")


def _drift(drift: Drift, temperature: float, free_share: float, cure: str) -> Finding:
    if math.isnan(drift.slope):
        return Finding("Drift", "unknown", "No step has been taken.")
    text = f"{drift.slope:+.3g} meV/atom/ps over {drift.span:.4g} ps, with {drift.rms:.2g} meV/atom rms about that line"
    if drift.span < SHORTEST_SPAN * (1 - 1e-9):
        return Finding("Drift", "unknown", f"{text}. Over less than {SHORTEST_SPAN:g} ps a slope says little.")
    share = 100 * abs(drift.slope) * drift.span / (1e3 * kB * temperature * free_share)
    if share > DRIFT_LIMITS[0] and abs(drift.slope) * drift.span < drift.rms:
        return Finding("Drift", "unknown", f"{text}. The slope is lost in the fluctuations: run for longer.")
    text += f". In all that is {share:.2g} % of kT at {temperature:.0f} K" + " for each free atom" * (free_share < 1)
    return _graded("Drift", share, DRIFT_LIMITS, text, cure)


def _energy(
    series: Series, drift: Drift, atoms: int, free_share: float, temperature: float, thermostat: bool, cure: str
) -> Finding:
    broken = series.rows - series.statistics["conserved_energy"].count
    if broken:
        return Finding("Energy error", "bad", f"The conserved energy is not a number at {broken:,} steps. {cure}")
    if series.rows < 2:
        return Finding("Energy error", "unknown", "No step has been taken.")
    curves = series.curves["conserved_energy"]
    energy = curves.columns["conserved_energy"]
    error = (energy - energy[0]) * 1e3 / atoms
    steady = thermostat and drift.span >= SHORTEST_SPAN  # a thermostat carries the heat of a steady drift away
    if steady:
        error -= drift.slope * (curves.x - curves.x[0])
    largest = float(np.abs(error).max()) / free_share
    text = (
        f"The conserved energy is furthest from {'its steady drift' if steady else 'its start'} at "
        f"{curves.x[np.abs(error).argmax()]:.4g} ps, by {largest:.3g} meV/{'free ' * (free_share < 1)}atom"
    )
    unit = max(1.0, round(10 * kB * temperature, 1))
    return _graded("Energy error", largest, (ENERGY_LIMITS[0] * unit, ENERGY_LIMITS[1] * unit), text, cure)


def _residual(series: Series) -> Finding:
    residual = series.statistics["residual"]
    if not residual.count:
        return Finding("Residual", "unknown", "No residual has been recorded.")
    text = f"The rms of q − n averages {residual.mean:.2g} e, and peaks at step {residual.row_of_most:,}"
    cure = "Try a shorter timestep, a lower kernel_tolerance or a higher electronic_temperature."
    return _graded("Residual", residual.most, RESIDUAL_LIMITS, f"{text} with {residual.most:.2g} e", cure)


def _miscount(series: Series) -> list[Finding]:
    """Nothing for a file of format 1, which did not record it."""
    error = series.statistics["electron_error"]
    if not error.count:
        return []
    largest = max(error.most, -error.least)
    text = f"The density matrix miscounts the electrons by at most {largest:.2g}"
    return [_graded("Electron count", largest, MISCOUNT_LIMITS, text, "Try a lower force_error or threshold.")]


def _force_error(series: Series, goal: float | None) -> list[Finding]:
    """Nothing where it was not measured, or where nothing is truncated."""
    error = series.statistics["force_error"]
    if not error.most > 0:
        return []
    text = f"The largest that was measured, at step {error.row_of_most:,}, is {error.most:.2g} eV/Å"
    limits = FORCE_LIMITS if goal is None else (min(goal, FORCE_LIMITS[0]), min(3 * goal, FORCE_LIMITS[1]))
    return [_graded("Force error", error.most, limits, text, "Set a lower force_error, or check_every.")]


def _unmeasured(series: Series, settings: Settings) -> list[Finding]:
    """The checks that the file has no numbers for. They are named, but do not lower the grade."""
    gaps, older = [], not series.statistics["threshold"].count
    if not series.statistics["electron_error"].count:
        gaps.append(Finding("Electron count", "unknown", "The format of this file, version 1, did not record it."))
    if settings.solver == "sparse" and settings.threshold != 0 and not series.statistics["force_error"].count:
        cause = "The format of this file did not record it." if older else "It was not measured: set check_every."
        gaps.append(
            Finding("Force error", "unknown", f"{cause} A sweep of the threshold from its last frame gives it.")
        )
    return gaps


def _events(events: Sequence[Event], last_step: int) -> Finding:
    """Trouble that the run has got past is no fault. What it has cost in accuracy, the other checks measure."""

    def of_kind(kind: str) -> list[Event]:
        return [event for event in events if event.kind == kind]

    failures, guards = of_kind("failure"), of_kind("guard")
    endings = [event for event in events if event.kind in ("failure", "resume")]
    if failures and (failures[-1].step > last_step or endings[-1].kind == "failure" and failures[-1].step == last_step):
        return Finding("Events", "bad", f"The run failed at step {failures[-1].step:,}: {failures[-1].message}")
    counts = {"failure": failures, "guard event": guards, "early stop": of_kind("stop"), "resume": of_kind("resume")}
    listed = [f"{len(found):,} {name}{'s' * (len(found) > 1)}" for name, found in counts.items() if found]
    text = f"{', '.join(listed)}." if listed else "None."
    if guards:
        text += f" The guard has handled each, the first at step {guards[0].step:,}."
    return Finding("Events", "good", text)


def spin_findings(census: Census, settings: Settings) -> list[Finding]:
    """Of a run without spin that starts with O2, whose ground state is a triplet."""
    starting = {place: census.catalogue[place] for place in census.first}
    oxygen = {place for place, one in starting.items() if one.numbers.tolist() == [8, 8] and not one.charge}
    if settings.spin or not oxygen:
        return []
    reacted = any(oxygen.intersection(reactants) for reactants, _ in census.events)
    text = f"O2 is a triplet, but without spin it is a far more reactive singlet{', and it has reacted' * reacted}."
    return [Finding("Spin", "bad" if reacted else "caution", f"{text} Run with spin.")]


def judge(
    series: Series,
    drift: Drift,
    events: Sequence[Event],
    settings: Settings,
    atoms: int,
    goal: float | None,
    others: Sequence[Finding] = (),
    fixed_share: float = 0.0,
) -> Banner:
    """The worst grade of the findings is the run's. `goal` is that of the force error.

    `fixed_share` is that of the degrees of freedom. The errors of the energy are borne by the others.
    """
    free_share = 1 - fixed_share or 1.0
    temperature = float(np.fmax(series.statistics["temperature"].mean, _COLDEST))
    cure = "Try a shorter timestep" + ("." if settings.solver == "dense" else ", or a lower force_error or threshold.")
    thermostatted = all(stage.settings.thermostat != "none" for stage in Stages(settings))
    findings = [
        _drift(drift, temperature, free_share, cure),
        _energy(series, drift, atoms, free_share, temperature, thermostatted, cure),
        _residual(series),
        *_miscount(series),
        *_force_error(series, goal),
        _events(events, series.rows - 1),
        *others,
    ]
    grade = next(grade for grade in _CONCLUSIONS if any(finding.grade == grade for finding in findings))
    title, text = _CONCLUSIONS[grade]
    gaps = _unmeasured(series, settings)
    if gaps:
        text += f" Not checked: the {' and the '.join(gap.title.lower() for gap in gaps)}."
    done, planned = max(series.rows - 1, 0), settings.steps
    if done < planned:
        text += f" The file holds {done:,} of {planned:,} steps: the run is still going, or has stopped early."
    return Banner(Finding(title, grade, text), findings + gaps)
