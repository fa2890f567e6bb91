"""A shock's approach to the Rayleigh line and the Hugoniot, and the state that it ends in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..protocol.stages import Stage
from ..units import AMU, GIGAPASCAL, GRAMS_PER_CM3
from .course import Passed, smoothed
from .means import block_means, mean, value
from .page import Finding, Item
from .plots import TIME, Curves, Plot
from .source import Source
from .tables import Table

RAYLEIGH_LIMIT, HUGONIOT_LIMIT = 0.05, 0.08  # of the jumps of stress and energy
LEAST_COMPRESSION = 0.02
STEADY_LIMIT = 0.1  # of the compression, between the last two sixths of a shock
_POINTS = 10_000  # of a shock's course, by which the cause is sought if none forms

STATE = {  # of a shock's end, with headings
    "shock_speed": "Us (km/s)",
    "particle_speed": "up (km/s)",
    "stress": "stress (GPa)",
    "relative_volume": "V/V₀",
    "specific_volume": "V (cm³/g)",
    "temperature": "T (K)",
    "unshocked_density": "ρ₀ (g/cm³)",
    "unshocked_pressure": "P₀ (GPa)",
    "rayleigh_deviation": "off the Rayleigh line",
    "hugoniot_deviation": "off the Hugoniot",
    "entropy_share": "TΔS of the electrons",
}
STATE_NOTE = (
    "Means over the last third. The last three columns are shares of the jump of the stress or the energy. The energy "
    "is the free one; the internal one is higher by TΔS."
)


@dataclass(frozen=True)
class Shock:
    name: str
    state: dict[str, float]  # by the keys of STATE; the speeds are NaN where no shock has formed
    unformed: str  # why none has formed, and the cure; empty if one has
    change: float  # of the compression within the last third, relative
    stress: Curves  # against the time in ps
    energy: Curves  # likewise, in meV/atom above the unshocked state
    path: Curves  # the stress against V/V₀

    @property
    def finding(self) -> Finding:
        title, (rayleigh, hugoniot) = "Shock", self._deviations
        if self.unformed:
            text = f"No shock has formed in the {self.name}: V/V₀ is {self.state['relative_volume']:.3f}."
            return Finding(title, "caution", f"{text} {self.unformed}")
        text = f"The {self.name} ends {rayleigh:.1%} off the Rayleigh line and {hugoniot:.1%} off the Hugoniot"
        limits = f"up to {RAYLEIGH_LIMIT:.0%} and {HUGONIOT_LIMIT:.0%} are good"
        if not (rayleigh <= RAYLEIGH_LIMIT and hugoniot <= HUGONIOT_LIMIT):
            return Finding(title, "caution", f"{text}; {limits}. Run for longer.")
        if abs(self.change) > STEADY_LIMIT:
            moving = f"its compression still changes by {self.change:+.0%}"
            return Finding(title, "caution", f"{text}, but {moving}. It may be reacting. Run for longer.")
        return Finding(title, "good", f"{text}; {limits}.")

    @property
    def _deviations(self) -> tuple[float, float]:
        return abs(self.state["rayleigh_deviation"]), abs(self.state["hugoniot_deviation"])


def _share(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def _unformed_msst(compressions: np.ndarray, stresses: np.ndarray, pressure_0: float, stiffness: float) -> str:
    """`stiffness` is ρ₀ Us², the slope of the Rayleigh line. The cell is driven back where the stress is above that."""
    end = slice(2 * len(compressions) // 3, None)
    driven_back = compressions < np.maximum.accumulate(compressions.clip(min=0)) / 2 - 1e-9
    if compressions[end].mean() > LEAST_COMPRESSION and not driven_back[end].any():
        return ""
    if not driven_back.any():
        return "The cell has not had the time to set out. Run for longer."
    modulus, pressure = np.polyfit(compressions, stresses, 1)
    if modulus < stiffness and pressure - pressure_0 > stiffness * LEAST_COMPRESSION / 2:
        return (
            f"The stress at V₀ averages {pressure:.2g} GPa, which is above P₀ = {pressure_0:.2g} GPa, and drives the "
            "cell back. Let the box settle for longer in a stage before the shock, or make it larger."
        )
    return "The box drives the cell back, as it does up to about the speed of sound. Raise shock_speed."


def _unformed_hugoniostat(compression: float, stress: float, pressure_0: float, target: float) -> str:
    if target <= pressure_0:
        return f"Raise pressure well above that of the unshocked box, {pressure_0:.2g} GPa."
    if compression > LEAST_COMPRESSION and stress > pressure_0:
        return ""
    if stress < (pressure_0 + target) / 2:
        return f"The stress is at {stress:.2g} of {target:.2g} GPa. Run for longer."
    return f"A compression below {LEAST_COMPRESSION:.0%} is too weak to be measured. Raise pressure."


def _read_shock(reader: Source, stage: Stage, rows: range) -> Shock:
    """P₀ and E₀ are means that may take some time to be known, so they are read from the last step."""
    axis = stage.settings.shock_axis
    names = (f"pressure_{axis}{axis}", "rayleigh_pressure", "total_energy", "hugoniot_energy", "volume")
    volume_0, entropy_0 = (value(reader, name, rows[0] - 1) for name in ("volume", "entropy_term"))
    last = {name: value(reader, name, rows[-1]) for name in (*names, "unshocked_pressure")}
    pressure_0 = last["unshocked_pressure"]
    energy_0 = last["hugoniot_energy"] - (last[names[0]] + pressure_0) * GIGAPASCAL * (volume_0 - last["volume"]) / 2
    end = rows[2 * len(rows) // 3 :]
    stress, rayleigh, energy, hugoniot, volume = (mean(reader, one, end) for one in names)
    compression, density = 1 - volume / volume_0, float(reader.masses.sum()) / volume_0
    if stage.settings.shock == "msst":
        volumes, stresses = (block_means(reader, name, rows, _POINTS) for name in ("volume", names[0]))
        stiffness = GRAMS_PER_CM3 * density * (stage.settings.shock_speed or 0) ** 2
        unformed = _unformed_msst(1 - volumes / volume_0, stresses, pressure_0, stiffness)
    else:
        unformed = _unformed_hugoniostat(compression, stress, pressure_0, stage.target("pressure", rows[-1]))
    squared = _share((stress - pressure_0) * GIGAPASCAL, AMU * density * compression)
    speed = 100 * math.sqrt(squared) if squared > 0 and not unformed else math.nan  # from Å/fs
    state = {
        "shock_speed": speed,
        "particle_speed": compression * speed,
        "stress": stress,
        "relative_volume": 1 - compression,
        "specific_volume": (1 - compression) / (GRAMS_PER_CM3 * density),
        "temperature": mean(reader, "temperature", end),
        "unshocked_density": GRAMS_PER_CM3 * density,
        "unshocked_pressure": pressure_0,
        "rayleigh_deviation": _share(stress - rayleigh, rayleigh - pressure_0),
        "hugoniot_deviation": _share(energy - hugoniot, hugoniot - energy_0),
        "entropy_share": _share(mean(reader, "entropy_term", end) - entropy_0, hugoniot - energy_0),
    }
    earlier, later = (mean(reader, "volume", half) for half in (end[: len(end) // 2], end[len(end) // 2 :]))
    curves, per_atom = smoothed(reader, rows, *names), 1e3 / len(reader.numbers)
    stresses, rayleighs, energies, hugoniots, volumes = curves.columns.values()
    if stage.settings.shock == "msst":
        aim, line = "Rayleigh line", rayleighs
    else:  # the line is known only from where the shock ends
        aim, line = "target", pressure_0 + _share(stress - pressure_0, compression) * (1 - volumes / volume_0)
    return Shock(
        stage.shock_name,
        state,
        unformed,
        _share(earlier - later, volume_0 - volume),
        Curves(curves.x, {"stress": stresses, aim: rayleighs}),
        Curves(curves.x, {"energy": (energies - energy_0) * per_atom, "Hugoniot": (hugoniots - energy_0) * per_atom}),
        Curves(volumes / volume_0, {"stress": stresses, "Rayleigh line": line}),
    )


def read_shocks(reader: Source, passed: list[Passed]) -> list[Shock]:
    shocks = []
    for name, group in itertools.groupby(passed, lambda one: one.stage.shock_name):
        parts = list(group)
        if name and (rows := range(parts[0].rows.start, parts[-1].rows.stop)):
            shocks.append(_read_shock(reader, parts[0].stage, rows))
    return shocks


def shock_items(runs: Mapping[str, list[Shock]]) -> list[Item]:
    """The report's section, from each run's shocks."""
    labelled = [(label, shock) for label, shocks in runs.items() for shock in shocks]
    rows = [[label, shock.name, *(shock.state[key] for key in STATE)] for label, shock in labelled]
    items: list[Item] = [Table("shocks", "Final states", ["run", "shock", *STATE.values()], rows, STATE_NOTE)]
    for number, (label, shock) in enumerate(labelled, 1):
        suffix, title = (
            ("", "") if len(labelled) == 1 else (f"_{number}", f": {label if len(runs) > 1 else shock.name}")
        )
        note = "Each point is a mean over some tens of femtoseconds."
        items += [
            Plot(
                f"rayleigh{suffix}",
                f"Approach to the Rayleigh line{title}",
                TIME,
                "stress along the shock (GPa)",
                {"": shock.stress},
                note,
            ),
            Plot(
                f"hugoniot{suffix}",
                f"Approach to the Hugoniot{title}",
                TIME,
                "total energy less E₀ (meV/atom)",
                {"": shock.energy},
            ),
            Plot(
                f"shock_path{suffix}",
                f"Path of the shock{title}",
                "V/V₀",
                "stress along the shock (GPa)",
                {"": shock.path},
            ),
        ]
    return items if labelled else []


def hugoniot_items(name: str, shocks: Mapping[str, Shock]) -> list[Item]:
    """The Hugoniot that the runs of a sweep trace out, by the labels of their values."""
    rows = [[label, *(shock.state[key] for key in STATE), shock.finding.grade] for label, shock in shocks.items()]
    items: list[Item] = [Table("hugoniot_states", "The Hugoniot", [name, *STATE.values(), "grade"], rows, STATE_NOTE)]
    formed = [one.state for one in shocks.values() if one.state["shock_speed"] > 0]
    formed.sort(key=lambda state: state["shock_speed"])
    up, speed, volume, stress = (
        np.array([one[key] for one in formed]) for key in ("particle_speed", "shock_speed", "specific_volume", "stress")
    )
    note = "Runs in which no shock formed are left out. " * (len(formed) < len(shocks))
    if len(formed) > 1 and np.ptp(up) > 0:
        slope, intercept = np.polyfit(up, speed, 1)
        note += f"A straight line gives Us = {intercept:.2f} km/s {'+' if slope >= 0 else '−'} {abs(slope):.2f} up."
    us_up, p_v = {"": Curves(up, {"Us": speed})}, {"": Curves(volume, {"P": stress})}
    return [
        *items,
        Plot("hugoniot_us_up", "Shock speed against particle speed", "up (km/s)", "Us (km/s)", us_up, note, "markers"),
        Plot("hugoniot_p_v", "Stress against volume", "V (cm³/g)", "P (GPa)", p_v, kind="markers", from_zero=True),
    ]
