"""The layout of a report on one run, or on several side by side. `runs` always maps a label to a digest."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..dynamics.records import PHASES
from .chemistry_report import census_items, decay_remark, frame_picture, species_plots
from .diffusion import EXPONENTS, LARGEST_STRAIN
from .digest import Digest
from .page import Banner, Finding, Item, Page
from .plots import TIME, Curves, Plot
from .shocks import shock_items
from .spectrum import FEWEST_FRAMES
from .tables import Table

Runs = Mapping[str, Digest]

_PAIRS_PER_PLOT = 4
_MOST_PAIRS = 21  # six elements' worth
_OVERVIEW = {
    "atoms": "atoms",
    "steps": "steps",
    "picoseconds": "time (ps)",
    "drift": "drift (meV/atom/ps)",
    "residual_max": "largest residual (e)",
    "temperature_mean": "mean T (K)",
    "pressure_mean": "mean P (GPa)",
    "kernel_rank_mean": "mean kernel rank",
    "preconditioner_builds": "K0 builds",
    "seconds_per_step": "s per step",
}


def _curves(run: Digest, *columns: str) -> Curves:
    """Columns of the table of steps under readable names, energies as their change in meV/atom."""
    curves = run.series.curves[columns[0]].only(*columns)
    readable = {}
    for name, values in curves.columns.items():
        if name.endswith("_energy"):
            values = (values - values[np.isfinite(values)][0]) * 1e3 / run.atoms
        readable[name.replace("_", " ")] = values
    return Curves(curves.x, readable)


def _over_time(runs: Runs, column: str, title: str, unit: str, *others: str, **style: Any) -> Plot:
    curves = {label: _curves(run, column, *others) for label, run in runs.items()}
    quantity = column.replace("_", " ")
    y_label = style.pop("y_label", f"{quantity} ({unit})" if unit else quantity)
    sound = [label for label, run in runs.items() if run.verdict.conclusion.grade != "bad"]
    return Plot(column, title, TIME, y_label, curves, focus=sound, **style)


def _verdict(runs: Runs) -> list[Item]:
    if len(runs) == 1:
        return [run.verdict for run in runs.values()]
    banners: list[Item] = []
    for label, run in runs.items():
        conclusion = run.verdict.conclusion
        labelled = Finding(f"{label}: {conclusion.title}", conclusion.grade, conclusion.text)
        banners.append(Banner(labelled, run.verdict.findings))
    return banners


def _overview(runs: Runs) -> list[Item]:
    summaries = {label: run.overview() for label, run in runs.items()}
    rows = [[label, *(summary[key] for key in _OVERVIEW)] for label, summary in summaries.items()]
    items: list[Item] = [Table("summary", "Summary", ["run", *_OVERVIEW.values()], rows)]
    if any(run.settings.get("stage") for run in runs.values()):
        rows = [
            [label, one.stage.index, one.stage.label, one.stage.description, one.start, one.end, *one.means.values()]
            for label, run in runs.items()
            for one in run.stages
        ]
        header = ["run", "stage", "name", "does", "from (ps)", "to (ps)", "T (K)", "P (GPa)", "V (Å³)"]
        items.append(Table("stages", "Stages", header, rows, "T, P and V are means over a stage's second half."))
    events = [[label, event.step, event.kind, event.message] for label, run in runs.items() for event in run.events]
    if events:
        items.append(Table("events", "Events", ["run", "step", "kind", "message"], events))
    return items


def _energy(runs: Runs) -> list[Item]:
    parts = ("kinetic_energy", "total_energy") if len(runs) == 1 else ()
    items: list[Item] = [
        _over_time(
            runs,
            "conserved_energy",
            "Conserved energy",
            "meV/atom",
            note="Change since step 0 of the total energy, less the heat and work from outside.",
        ),
        _over_time(
            runs,
            "potential_energy",
            "Energies" if parts else "Potential energy",
            "meV/atom",
            *parts,
            note="Change since step 0.",
            **({"y_label": "change (meV/atom)"} if parts else {}),
        ),
        _over_time(runs, "temperature", "Temperature", "K"),
        _over_time(runs, "pressure", "Pressure", "GPa"),
    ]
    volumes = [run.series.statistics["volume"] for run in runs.values()]
    if any(volume.most > volume.least for volume in volumes):
        items.append(_over_time(runs, "volume", "Volume", "Å³"))
    for suffix, label, run in _each(runs):
        items += _cell(run, suffix, label)
    stretch = max(run.series.stretch for run in runs.values())
    if stretch > 1:
        items.append(f"Curves over time show the lowest and the highest value of every {stretch:,} steps.")
    return items


def _cell(run: Digest, suffix: str, label: str) -> list[Item]:
    """Nothing unless the axes are treated differently."""
    if not run.stress.columns:
        return []
    note = "With the kinetic part. Each point is a mean over a stretch of steps."
    angles = run.cell.only(*"αβγ")
    turns = any(np.ptp(values) > 1e-6 for values in angles.columns.values())
    return [
        Plot(f"pressure_tensor{suffix}", f"Pressure tensor{label}", TIME, "component (GPa)", {"": run.stress}, note),
        Plot(f"cell_lengths{suffix}", f"Lengths of the cell{label}", TIME, "length (Å)", {"": run.cell.only(*"abc")}),
        *[Plot(f"cell_angles{suffix}", f"Angles of the cell{label}", TIME, "angle (°)", {"": angles})] * turns,
    ]


def _accuracy(runs: Runs) -> list[Item]:
    """The force error where it was measured, and the threshold if it followed."""
    if not any(run.series.statistics["force_error"].most > 0 for run in runs.values()):
        return []
    goals = {run.force_goal for run in runs.values()}
    level = {"level": ("force_error", *goals)} if len(goals) == 1 and None not in goals else {}
    note = "The worst component, against a tighter threshold, every check_every steps."
    plots: list[Item] = [
        _over_time(runs, "force_error", "Force error", "eV/Å", kind="points", from_zero=True, note=note, **level)
    ]
    thresholds = [run.series.statistics["threshold"] for run in runs.values()]
    if any(one.most > one.least for one in thresholds):
        plots.append(_over_time(runs, "threshold", "Threshold", "", kind="steps", from_zero=True))
    return plots


def _electrons(runs: Runs) -> list[Item]:
    items: list[Item] = [
        _over_time(runs, "residual", "Charge residual", "e", y_scale="log", note="Root mean square of q − n."),
        _over_time(
            runs,
            "kernel_rank",
            "Kernel rank",
            "",
            "preconditioner_builds",
            marks="preconditioner builds",
            kind="steps",
            from_zero=True,
            note="A tick along the top marks each build of the preconditioner.",
        ),
        _over_time(runs, "gap", "HOMO-LUMO gap", "eV", from_zero=True),
    ]
    items += _accuracy(runs)
    if any(run.moments.columns for run in runs.values()):
        items.append(_over_time(runs, "magnetic_moment", "Total magnetic moment", "μB"))
    for suffix, label, run in _each(runs):
        moments = {"": run.moments}
        items.append(Plot(f"moments{suffix}", f"Moments by element{label}", TIME, "mean |moment| (μB)", moments))
    if len(runs) == 1:
        charges = {label: run.charges for label, run in runs.items()}
        items.append(Plot("charges", "Charges by element", TIME, "mean charge (e)", charges))
    if not any(run.series.statistics["gap"].count for run in runs.values()):
        items.append("The gap was not recorded. On the sparse solver, set gap_every to have it estimated.")
    return items


def _each(runs: Runs) -> list[tuple[str, str, Digest]]:
    """Each run, with endings for the file name and the title of an item that shows it alone."""
    if len(runs) == 1:
        return [("", "", run) for run in runs.values()]
    return [(f"_{number}", f": {label}", run) for number, (label, run) in enumerate(runs.items(), 1)]


def _chemistry(runs: Runs) -> list[Item]:
    plots: list[Item] = []
    rest: list[Item] = []
    colours = list(dict.fromkeys(name for run in runs.values() for name in run.species.columns))
    for suffix, label, run in _each(runs):
        plots += species_plots(run, suffix, label, colours)
        rest += decay_remark(run, label) + census_items([run], suffix, label)
    return plots + rest


def _radial(runs: Runs, periodic: bool) -> list[Item]:
    alike = {label: run for label, run in runs.items() if run.periodic == periodic}
    pairs = list(dict.fromkeys(pair for run in alike.values() for pair in run.radial.columns))
    count = 1 if len(runs) > 1 else _PAIRS_PER_PLOT
    if len(pairs) > _MOST_PAIRS and len(runs) > 1:
        return ["There are too many pairs of elements to compare. A report on one run shows them all."]
    name, title, y_label = "rdf", "Radial distribution", "g(r)"
    if not periodic:
        name, title, y_label = "distances", "Pair distances", "neighbours per atom and Å"
    plots: list[Item] = []
    for start in range(0, len(pairs), count):
        group = pairs[start : start + count]
        curves = {label: run.radial.only(*group if label in alike else ()) for label, run in runs.items()}
        frames = " and ".join(map(str, sorted({run.radial_frames for run in alike.values()})))
        note = (
            "" if start else f"Frames averaged: {frames}. Where there are high peaks, the axis is logarithmic above 3."
        )
        file_name = f"{name}_{'_'.join(group).replace('–', '-')}"
        plots.append(Plot(file_name, f"{title}: {', '.join(group)}", "r (Å)", y_label, curves, note, y_scale="peaks"))
    return plots


def spectrum_warning(run: Digest) -> str:
    """Why there is no spectrum, if the frames are too far apart for one."""
    spectrum = run.spectrum
    if spectrum is None or spectrum.limit >= spectrum.needed:
        return ""
    every = max(1, int(spectrum.widest_spacing / run.stages[-1].stage.settings.timestep))
    return (
        f"Frames {spectrum.spacing:g} fs apart resolve vibrations only up to {spectrum.limit:.0f} cm⁻¹, and these "
        f"atoms may reach {spectrum.needed:.0f}. For a spectrum, run with frame_every = {every}."
    )


def _diffusion(runs: Runs) -> list[Item]:
    found = [(suffix, label, run.diffusion) for suffix, label, run in _each(runs) if run.diffusion]
    axes = "lag (ps)", "displacement² (Å²)"
    plots: list[Item] = [
        Plot(f"displacement{suffix}", f"Mean squared displacement{label}", *axes, {"": own.curves}, from_zero=True)
        for suffix, label, own in found
    ]
    rows = [
        [label, symbol, run.diffusion.exponents[symbol], *constant]
        for label, run in runs.items()
        if run.diffusion
        for symbol, constant in run.diffusion.constants.items()
    ]
    note = (
        "D is given, with its 95 % interval, where the mean squared displacement grows with a power of the time "
        f"between {EXPONENTS[0]:g} and {EXPONENTS[1]:g}. It is that of the free atoms, and is not corrected for the "
        "size of the box. Motion is relative to the flow of a changing cell, which takes frames less than a strain of "
        f"{LARGEST_STRAIN:g} apart."
    )
    table = Table(
        "diffusion", "Diffusion", ["run", "element", "power", "D (cm²/s)", "from", "to"], rows, note, digits=3
    )
    return [*plots, table] if rows else []


def _structure(runs: Runs) -> list[Item]:
    items = [item for suffix, label, run in _each(runs) for item in frame_picture(run, suffix, label)]
    items += _radial(runs, True) + _radial(runs, False)
    spectra = {label: run.spectrum for label, run in runs.items() if run.spectrum and run.spectrum.curves.columns}
    if spectra:
        nothing = Curves(np.empty(0), {})
        curves = {label: spectra[label].curves if label in spectra else nothing for label in runs}
        if len(runs) > 1:
            curves = {label: each.only("total") for label, each in curves.items()}
        resolution = max(spectrum.resolution for spectrum in spectra.values())
        note = f"Mass-weighted power spectrum of the velocities, with area 1 and a resolution of {resolution:.0f} cm⁻¹."
        axes = ("wavenumber (cm⁻¹)", "density of states (cm)")
        items.append(Plot("spectrum", "Vibrational spectrum", *axes, curves, note, from_zero=True))
    items += _diffusion(runs)
    for _, label, run in _each(runs):
        if run.settled:
            items.append(
                f"Taken from {run.settled:g} ps on{label}: the start of the last stage, unless --skip is given."
            )
        if run.spectrum is None:
            items.append(f"No vibrational spectrum{label}. It needs at least {FEWEST_FRAMES} frames of moving atoms.")
        elif warning := spectrum_warning(run):
            items.append(f"No vibrational spectrum{label}. {warning}")
    return items


def phase_plot(name: str, title: str, x_label: str, seconds: Mapping[str, Mapping[str, float]], note: str) -> Plot:
    """One stacked bar for each entry of `seconds`, which gives the time per step by phase."""
    columns = {phase: np.array([each.get(phase) for each in seconds.values()], float) for phase in PHASES}
    curves = Curves(np.array(list(seconds), object), columns).only(*PHASES)
    return Plot(name, title, x_label, "time per step (s)", {"": curves}, note, "bars", colours=PHASES)


def _cost(runs: Runs) -> list[Item]:
    seconds = {label: run.series.seconds_per_phase() for label, run in runs.items()}
    note = "Mean over the steps, without the start-up."
    phases = phase_plot("phases", "Time per phase", "run", seconds, note)
    if len(runs) == 1:
        (times,) = seconds.values()
        curves = Curves(np.array(list(times), object), {"time": np.array(list(times.values()))}).only("time")
        phases = Plot("phases", phases.title, "phase", phases.y_label, {"": curves}, note, "bars")
    return [
        _over_time(runs, "row_entries", "Entries per row of the density matrix", "", from_zero=True),
        phases,
        _over_time(runs, "seconds", "Time per step", "", from_zero=True),
    ]


def _settings(runs: Runs) -> list[Item]:
    def shown(value: Any) -> Any:
        return json.dumps(value, ensure_ascii=False) if isinstance(value, list | tuple | dict) else value

    names = dict.fromkeys(name for run in runs.values() for name in run.settings)
    rows = [[name, *(shown(run.settings.get(name)) for run in runs.values())] for name in names]
    rows = [row for row in rows if any(value not in (None, "{}", "[]") for value in row[1:])]
    rows.sort(key=lambda row: len(set(row[1:])) == 1)
    note = "Those that differ come first." if len(runs) > 1 else ""
    return [Table("settings", "As recorded in the run file", ["setting", *runs], rows, note, digits=12)]


def with_stages(items: list[Item], runs: Runs) -> list[Item]:
    """The plots over time mark the stages, if the runs have them at the same times."""
    spans = [[(one.stage.label, one.start, one.end) for one in run.stages] for run in runs.values()]
    longest = max(spans, key=lambda each: each[-1][2] if each else 0)
    if len(longest) < 2 or any(
        one[:2] != other[:2] for each in spans for one, other in zip(each, longest, strict=False)
    ):
        return items
    return [replace(one, spans=longest) if isinstance(one, Plot) and one.x_label == TIME else one for one in items]


def sections(runs: Runs, chemistry: bool = True) -> dict[str, list[Item]]:
    """The parts of a report, in order."""
    parts = {
        "Verdict": _verdict(runs) + _overview(runs),
        "Shock": shock_items({label: run.shocks for label, run in runs.items()}),
        "Energy and state": _energy(runs),
        "Electrons": _electrons(runs),
        "Chemistry": _chemistry(runs) if chemistry else [],
        "Structure and motion": _structure(runs),
        "Cost": _cost(runs),
        "Settings": _settings(runs),
    }
    return {title: with_stages(items, runs) for title, items in parts.items()}


def report_page(runs: Runs) -> Page:
    if len(runs) > 1:
        return Page(f"Comparison of {len(runs)} runs", ", ".join(runs), sections(runs))
    ((label, run),) = runs.items()
    course = f"in {len(run.stages)} stages" if len(run.stages) > 1 else f"of {run.stages[0].stage.settings.timestep} fs"
    subtitle = (
        f"{run.atoms:,} atoms{'' if run.periodic else ' without a cell'}, model {run.settings.get('model')}, "
        f"{max(run.series.rows - 1, 0):,} steps {course}"
    )
    return Page(f"Report on {label}", subtitle, sections(runs))
