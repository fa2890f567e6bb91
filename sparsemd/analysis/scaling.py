"""Scaling studies: which runs they need, and what the timings say."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.records import PHASES
from .page import Banner, Finding, Item, Page
from .plots import Curves, Plot
from .report import phase_plot
from .tables import Table

MODES = ("size", "strong", "weak")
Row = dict[str, Any]

_MEASURED = (
    "atoms",
    "threads",
    "solver",
    "kpoints",
    "seconds_per_step",
    "setup_seconds",
    "peak_memory_bytes",
    "row_entries",
    "bytes_sent_per_step",
    "messages_per_step",
    "products_per_step",
    "kernel_rank_mean",
)
_GOOD = 0.7  # efficiency
_TITLES = {  # worst first
    "bad": "Some runs failed",
    "caution": "These runs do not show ideal scaling",
    "good": f"Efficiency stays between {_GOOD:.0%} and {1 / _GOOD:.0%}",
    "unknown": "Too few runs to compare",
}
_NOTES = {
    "size": "Time per atom of the smallest system, over that of this one.",
    "strong": "Speed-up over the fewest ranks, divided by the ratio of ranks.",
    "weak": "Time per step on the fewest ranks, over that on these, at equal atoms per rank.",
}


class Point(NamedTuple):
    """One timed run."""

    size: int  # copies of the input
    ranks: int


def plan(mode: str, sizes: Sequence[int], ranks: Sequence[int]) -> list[Point]:
    """The runs of one study, from sorted sizes and rank counts.

    Size: every size on the fewest ranks. Strong: the largest size on every rank count. Weak: the smallest size on the
    fewest ranks, and as much more as there are more ranks.
    """
    if mode == "size":
        return [Point(size, ranks[0]) for size in sizes]
    if mode == "strong":
        return [Point(sizes[-1], count) for count in ranks]
    return [Point(round(sizes[0] * count / ranks[0]), count) for count in ranks]


def compact_repeat(size: int, widths: np.ndarray) -> tuple[int, int, int]:
    """The three factors of `size` that give a cell of these widths the least surface."""
    divisors = [n for n in range(1, size + 1) if size % n == 0]
    triples = [(a, b, size // (a * b)) for a in divisors[::-1] for b in divisors[::-1] if size % (a * b) == 0]
    return min(triples, key=lambda triple: round(float((1 / (widths * triple)).sum()), 9))


def study_rows(mode: str, points: Sequence[Point], results: Mapping[Point, Mapping[str, Any]]) -> list[Row]:
    """A row for each of `points` that has a JSON summary in `results`.

    Efficiency is atoms / (ranks · time per step), relative to the first row.
    """
    rows: list[Row] = []
    first = math.nan
    for point in filter(results.__contains__, points):
        result = results[point]
        row = {"mode": mode, **point._asdict(), **{key: result.get(key) for key in _MEASURED}, "efficiency": None}
        if row["seconds_per_step"]:
            throughput = row["atoms"] / (point.ranks * row["seconds_per_step"])
            first = throughput if math.isnan(first) else first
            row["efficiency"] = throughput / first
        row |= {f"seconds_{phase}": result.get("seconds_per_phase", {}).get(phase) for phase in PHASES}
        rows.append(row | {"failure": result.get("failure", "")})
    return rows


def scaling_table(rows: Sequence[Row]) -> Table:
    """Every column, under its JSON key."""
    return Table("scaling", "Every run, in full", list(rows[0]), [list(row.values()) for row in rows], digits=3)


def _study(mode: str, rows: Sequence[Row]) -> list[Item]:
    x_key = "atoms" if mode == "size" else "ranks"

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows], float)

    x = column(x_key)

    def plot(name: str, title: str, y_label: str, columns: dict[str, np.ndarray], **style: Any) -> Plot:
        curves = {"": Curves(x, columns).only(*columns)}
        style = {"kind": "points", "x_scale": "log" if x[-1] > 8 * x[0] else "linear", **style}
        style["from_zero"] = "y_scale" not in style
        return Plot(f"{mode}_{name}", f"{mode.capitalize()} scaling: {title}", x_key, y_label, curves, **style)

    seconds = column("seconds_per_step")
    times = {"measured": seconds, "ideal": seconds * column("efficiency")}
    axes = {"x_scale": "log", "y_scale": "log"} if mode != "weak" and x[-1] > 8 * x[0] else {}
    phases = {f"{row[x_key]:,} {x_key if row[x_key] > 1 else x_key[:-1]}": row for row in rows}
    by_phase = {label: {phase: row[f"seconds_{phase}"] for phase in PHASES} for label, row in phases.items()}
    efficiency = {"efficiency": column("efficiency")}
    items: list[Item] = [
        plot("time", "time per step", "time per step (s)", times, **axes),
        plot("efficiency", "efficiency", "efficiency", efficiency, level=("ideal", 1), note=_NOTES[mode]),
        phase_plot(f"{mode}_phases", f"{mode.capitalize()} scaling: time per phase", "run", by_phase, ""),
        plot("memory", "memory of the largest rank", "memory (MB)", {"memory": column("peak_memory_bytes") / 1e6}),
        plot("row_entries", "fill of the density matrix", "entries per row", {"entries": column("row_entries")}),
    ]
    if column("ranks").max() > 1:
        sent = {"sent": column("bytes_sent_per_step") / 1e6}
        items.append(plot("bytes", "bytes exchanged", "sent per step (MB)", sent, note="By the busiest rank."))
    else:
        items.append(plot("setup", "set-up", "set-up time (s)", {"set-up": column("setup_seconds")}))
    return items


def _doubts(mode: str, rows: Sequence[Row], cores: int | None) -> Iterator[str]:
    """Why the times of a study are not those of ideal scaling, or say nothing of it."""
    for key in ("solver", "kpoints", "threads"):
        if len({row[key] for row in rows} - {None}) > 1:
            yield f"The runs differ in their {key}, so their times cannot be compared. Give --{key}."
    if cores is not None and any(row["ranks"] * (row["threads"] or 1) > cores for row in rows):
        yield f"Some runs had more threads than the {cores} cores here. Only their bytes and memory mean anything."
    efficiencies = [row["efficiency"] for row in rows]
    if min(efficiencies) < _GOOD:
        yield f"The efficiency falls to {min(efficiencies):.0%}."
    if max(efficiencies) > 1 / _GOOD:
        cause = "is too small: its time is mostly overhead. Start from a larger size"
        cause = cause if mode == "size" else "was slowed by something else, such as other jobs or a lack of memory"
        yield f"An efficiency of {max(efficiencies):.0%} means that the first run {cause}."


def _finding(mode: str, rows: Sequence[Row], cores: int | None) -> Finding:
    """A study's last run against its first. The grade is of all its runs."""
    first, last = rows[0], rows[-1]
    if mode == "size":
        change = 1 / last["efficiency"] - 1
        text = f"From {first['atoms']:,} to {last['atoms']:,} atoms, the time per atom changes by {change:+.0%}."
    elif mode == "strong":
        speed = first["seconds_per_step"] / last["seconds_per_step"]
        text = f"At {last['atoms']:,} atoms, {last['ranks']} ranks are {speed:.2f} times as fast as {first['ranks']}."
    else:
        text = (
            f"At {last['atoms'] // last['ranks']:,} atoms per rank, {last['ranks']} ranks work with "
            f"{last['efficiency']:.0%} of the efficiency of {first['ranks']}."
        )
    doubts = list(_doubts(mode, rows, cores))
    return Finding(f"{mode.capitalize()} scaling", "caution" if doubts else "good", " ".join([*doubts, text]))


def _timed(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """The runs that gave a time, by study."""
    studies = {mode: [row for row in rows if row["mode"] == mode and row["efficiency"]] for mode in MODES}
    return {mode: timed for mode, timed in studies.items() if timed}


def outcome(rows: Sequence[Row], cores: int | None = None) -> Banner:
    """What each study found, and every failure. `cores` are all that the runs had, if that is known."""
    findings = [_finding(mode, timed, cores) for mode, timed in _timed(rows).items() if len(timed) > 1]
    failures = {(row["size"], row["ranks"]): row["failure"] for row in rows if row["failure"]}
    findings += [Finding(f"Size {size}, ranks {count}", "bad", text) for (size, count), text in failures.items()]
    grade = next((grade for grade in _TITLES if any(each.grade == grade for each in findings)), "unknown")
    text = "The times hold for otherwise idle cores. Small systems fill their matrices and have little work to share."
    return Banner(Finding(_TITLES[grade], grade, text), findings)


def scaling_page(rows: Sequence[Row], subtitle: str, cores: int | None = None) -> Page:
    studies = {f"{mode.capitalize()} scaling": _study(mode, timed) for mode, timed in _timed(rows).items()}
    sections: dict[str, list[Item]] = {"Outcome": [outcome(rows, cores)], **studies, "Numbers": [scaling_table(rows)]}
    return Page("Scaling study", subtitle, sections)
