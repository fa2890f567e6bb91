"""What a run has been through: its stages, and the stress and shape of a cell that does not just swell or shrink."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..dynamics.records import PRESSURES
from ..protocol.stages import Stage, Stages
from ..settings import Settings
from .means import block_means, mean, value
from .plots import Curves
from .source import Source

_POINTS = 200
_LEAST_FS = 25.0  # that a point of the stress averages over, unless that would leave too few
_FEWEST_POINTS = 20


@dataclass(frozen=True)
class Passed:
    """A stage, as far as the run has got in it."""

    stage: Stage
    rows: range  # of its steps
    start: float  # ps
    end: float
    means: dict[str, float]  # of some columns over its second half


def passed_stages(reader: Source, settings: Settings) -> list[Passed]:
    """A run without `[[stage]]` tables has one."""
    stages, last, found = Stages(settings), reader.step_count - 1, []
    for stage in stages[: stages.at(last).index + 1] if last >= 0 else ():
        rows = range(stage.first + 1, (last if stage is stages[-1] else min(stage.last, last)) + 1)
        means = {name: mean(reader, name, rows[len(rows) // 2 :]) for name in ("temperature", "pressure", "volume")}
        start, end = (value(reader, "time", row) / 1e3 for row in (stage.first, rows.stop - 1))
        found.append(Passed(stage, rows, start, end, means))
    return found


def smoothed(reader: Source, rows: range, *names: str) -> Curves:
    """Block means against the time in ps."""
    span = value(reader, "time", rows[-1]) - value(reader, "time", rows[0])
    count = int(np.clip(span / _LEAST_FS, _FEWEST_POINTS, _POINTS))
    time, *columns = (block_means(reader, name, rows, count) for name in ("time", *names))
    return Curves(time / 1e3, dict(zip(names, columns, strict=True)))


def stress_curves(reader: Source, passed: list[Passed]) -> Curves:
    """The pressure tensor, if some stage treats the axes differently; else no columns."""
    settings = [one.stage.settings for one in passed]
    if not any(one.shock != "none" or one.strain_rate or one.barostat != "isotropic" for one in settings):
        return Curves(np.empty(0), {})
    curves = smoothed(reader, range(reader.step_count), *PRESSURES)
    return Curves(curves.x, {name.removeprefix("pressure_"): values for name, values in curves.columns.items()})
