"""The table of steps, reduced in one pass to statistics and to a few thousand rows that keep every spike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..dynamics.records import PHASES
from .drift import blocks
from .plots import Curves
from .source import Source

# Columns that may share a plot, and therefore keep the same rows.
_GROUPS = (
    ("conserved_energy",),
    ("potential_energy", "kinetic_energy", "total_energy"),
    ("temperature",),
    ("pressure",),
    ("volume",),
    ("residual",),
    ("electron_error",),
    ("force_error",),
    ("threshold",),
    ("kernel_rank", "preconditioner_builds"),
    ("gap",),
    ("magnetic_moment",),
    ("row_entries",),
    ("seconds",),
)
_PHASE_COLUMNS = tuple(f"seconds_{phase}" for phase in PHASES)
_COSTS = ("seconds", "kernel_rank", *_PHASE_COLUMNS)  # step 0 holds the start-up, which is not the cost of a step
_BLOCK = 1 << 16


@dataclass
class Statistics:
    """Of the finite values of a column."""

    count: int = 0
    mean: float = math.nan
    least: float = math.nan
    most: float = math.nan
    row_of_most: int = 0

    def add(self, values: np.ndarray, first_row: int) -> None:
        rows = np.flatnonzero(np.isfinite(values))
        if not len(rows):
            return
        known = values[rows]
        if not known.max() <= self.most:
            self.most, self.row_of_most = float(known.max()), first_row + int(rows[known.argmax()])
        self.least = float(np.fmin(self.least, known.min()))
        self.mean = float(self.total + known.sum()) / (self.count + len(rows))
        self.count += len(rows)

    @property
    def total(self) -> float:
        return self.mean * self.count if self.count else 0.0


@dataclass(frozen=True)
class Series:
    """What is kept of the table of steps."""

    rows: int
    stretch: int  # rows that are represented by their extremes; 1 if every row is kept
    statistics: dict[str, Statistics]
    curves: dict[str, Curves]  # against the time in ps; each column's entry holds its whole group

    def seconds_per_phase(self) -> dict[str, float]:
        return {phase: self.statistics[f"seconds_{phase}"].mean for phase in PHASES}


def extreme_rows(values: np.ndarray, stretch: int) -> np.ndarray:
    """The rows of the least and the largest finite value in each `stretch` of rows, and the first and last row."""
    padded = np.pad(values, (0, -len(values) % stretch), constant_values=np.nan).reshape(-1, stretch)
    known = np.isfinite(padded)
    offsets = np.arange(len(padded)) * stretch
    least, most = np.where(known, padded, np.inf).argmin(axis=1), np.where(known, padded, -np.inf).argmax(axis=1)
    rows = np.concatenate([offsets + least, offsets + most, [0, len(values) - 1]])
    return rows[np.isfinite(values[rows])]


def read_series(reader: Source, points: int) -> Series:
    """Keep every row of a run of up to `points` rows, and otherwise the extremes of `points` / 2 equal stretches."""
    count = reader.step_count
    stretch = 1 if count <= points else math.ceil(count / max(1, points // 2))
    statistics = {name: Statistics() for group in (*_GROUPS, _PHASE_COLUMNS) for name in group}
    kept = {group: [np.empty((1 + len(group), 0))] for group in _GROUPS}
    for start, stop in blocks(count, stretch * max(1, _BLOCK // stretch)):
        time = reader.column("time", start, stop) / 1e3
        for group in (*_GROUPS, _PHASE_COLUMNS):
            columns = [np.array(reader.column(name, start, stop), float) for name in group]
            for name, values in zip(group, columns, strict=True):
                if start == 0 and name in _COSTS:
                    values[0] = np.nan
                statistics[name].add(values, start)
            if group in kept:
                rows = np.unique(np.concatenate([extreme_rows(values, stretch) for values in columns]))
                kept[group].append(np.array([values[rows] for values in (time, *columns)]))
    curves: dict[str, Curves] = {}
    for group, pieces in kept.items():
        time, *columns = np.concatenate(pieces, axis=1)
        curves |= dict.fromkeys(group, Curves(time, dict(zip(group, columns, strict=True))))
    return Series(count, stretch, statistics, curves)
