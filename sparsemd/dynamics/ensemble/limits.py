"""The ways in which a cell runs away or collapses, told while it is still cheap to compute.

Each limit is relative to the cell at the stage's start, and most are absolute too. So a box that is merely released
from a high pressure, or whose vacuum closes, stays within them.
"""

from __future__ import annotations

import math

import numpy as np

from ...errors import CalculationError
from ...geometry.cell import reduction
from ...geometry.checks import LARGEST_VOLUME, LONGEST_EDGE
from ...protocol.stages import Stage
from ..state import State

_LOOSEST = 60.0  # Å³ for each atom; water has 10 and liquid argon 47
_TORN = 4.0  # of the volume. With no pressure above 0 to come, nothing brings such a box back
_EVAPORATED = 200.0  # of the volume, against a pressure. A liquid that boils at 1 bar would grow by a thousand
_FLOWED = 3.0  # of one cell vector, beyond its share of a growing volume
_TIGHTEST = 1.0  # Å³ for each atom, which is less than hydrogen has at 500 GPa
_THINNEST = 2.0  # Å to an atom's own image
_COLLAPSED = 0.5  # of the volume; or of that distance, beyond its share of the volume's change
_FASTEST = 0.2  # the strain in one step


class CellLost(CalculationError):
    """Shorter steps cannot cure this."""


def check_rate(strain: float, stage: Stage) -> None:
    """Of the largest strain that the cell's own motion would make in a step."""
    if not abs(strain) < _FASTEST:
        settings = stage.settings
        cure = "check shock_speed" if settings.shock == "msst" else "set a pressure nearer to that of the box"
        raise CalculationError(
            f"The cell changes by over {_FASTEST:.0%} in a step. Raise barostat_time from {settings.barostat_time:g} "
            f"fs, lower timestep, or {cure}."
        )


def _shortest(cell: np.ndarray) -> float:
    return float(np.linalg.norm(reduction(cell) @ cell, axis=1).min())


def within_limits(before: State, after: State, stage: Stage, atoms: int) -> State:
    """`after` a drift, which remembers the cell that the stage began with."""
    assert before.structure.cell is not None and after.structure.cell is not None
    start = before.memory.get("limits.cell") or before.structure.cell.ravel().tolist()
    first, cell, volume = np.reshape(start, (3, 3)), after.structure.cell, after.structure.volume
    growth, lengths = volume / abs(np.linalg.det(first)), np.linalg.norm(cell, axis=1)
    if stage.cell_mover == "pressure" or stage.settings.shock == "hugoniostat":
        _check_cohesion(stage, after.step, growth, volume / atoms)
    if stage.cell_mover == "pressure" and not stage.strains:
        _check_shape(stage, float((lengths / np.linalg.norm(first, axis=1)).max()), growth)
    _check_collapse(stage, first, cell, growth, volume / atoms)
    if volume > LARGEST_VOLUME or np.linalg.norm(reduction(cell) @ cell, axis=1).max() > LONGEST_EDGE:
        raise CellLost(
            f"The cell has outgrown the limit of {LARGEST_VOLUME:g} Å³, or of {LONGEST_EDGE:g} Å along an edge. "
            f"Change {stage.cell_mover}, or end the run sooner."
        )
    return after.remembering("limits", cell=start)


def _check_cohesion(stage: Stage, step: int, growth: float, volume_per_atom: float) -> None:
    picoseconds = (stage.time(step) - stage.start_time) / 1e3
    driven = max(sum((stage.settings.strain_rate or ())[:3]) * picoseconds, 0.0)
    pressure = stage.target("pressure", step)
    held = max(pressure, stage.target("pressure", max(stage.last, step))) > 0
    if volume_per_atom < _LOOSEST or math.log(growth) - driven < math.log(_EVAPORATED if held else _TORN):
        return
    grown = f"at {pressure:g} GPa its volume has grown {growth:.0f}-fold"
    if held:
        raise CellLost(
            f"The box has evaporated: {grown}. Raise pressure or lower temperature. For a gas, start from a cell of "
            "about its density."
        )
    raise CellLost(
        f"The box has torn or evaporated: {grown}, and nothing holds it together. Raise pressure, lower temperature, "
        "or leave out pressure to keep the volume."
    )


def _check_shape(stage: Stage, stretch: float, growth: float) -> None:
    if stretch > _FLOWED * max(growth, 1.0) ** (1 / 3):
        raise CellLost(
            f"The box has torn or flowed along one direction: the barostat {stage.settings.barostat} has stretched "
            f"it {stretch:.1f}-fold. A fluid does not keep its shape, so set barostat to isotropic, or raise pressure."
        )


def _check_collapse(stage: Stage, first: np.ndarray, cell: np.ndarray, growth: float, volume_per_atom: float) -> None:
    setting = "shock_speed" if stage.settings.shock == "msst" else "strain_rate" if stage.strains else "pressure"
    if volume_per_atom < _TIGHTEST and growth < _COLLAPSED:
        raise CellLost(
            f"The box has collapsed to {growth:.0%} of its volume, {volume_per_atom:.2g} Å³ for each atom. The model's "
            f"repulsion cannot hold it: lower {setting}, or use a set made for high pressure."
        )
    if (shortest := _shortest(cell)) < _THINNEST and shortest < _COLLAPSED * growth ** (1 / 3) * _shortest(first):
        flowed = stage.cell_mover == "pressure" and not stage.strains
        cure = "Set barostat to isotropic" if flowed else f"Lower {setting}"
        raise CellLost(
            f"The box has collapsed along one direction, so that each atom is {shortest:.2g} Å from its own image. "
            f"{cure}, or make the box longer with repeat."
        )
