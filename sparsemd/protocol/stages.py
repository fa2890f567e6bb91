"""A run as a sequence of stages. One without `[[stage]]` tables has a single stage."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, replace
from typing import Any

from ..settings import Settings


def ordinal(index: int) -> str:
    """1st for 0, and so on."""
    number = index + 1
    return f"{number}{'th' if number // 10 % 10 == 1 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


@dataclass(frozen=True)
class Stage:
    """It takes the steps after `first`, up to `last`. A run that is extended stays in its last stage."""

    index: int
    settings: Settings  # the run's, with the stage's `own` in their place
    own: dict[str, Any]
    first: int
    last: int
    start_time: float  # fs
    before_shock: bool = False  # whether the next stage has one

    def time(self, step: int) -> float:
        return self.start_time + (step - self.first) * self.settings.timestep

    def target(self, name: str, step: int) -> float:
        """The `temperature` or the `pressure` in the middle of a step. After a ramp it stays."""
        start, end = getattr(self.settings, name), getattr(self.settings, f"{name}_end")
        if end is None:
            return start
        return start + (end - start) * min(max((step - self.first - 0.5) / max(self.last - self.first, 1), 0.0), 1.0)

    @property
    def draws_velocities(self) -> bool:
        """A later stage goes on with those of the one before, unless it says otherwise itself."""
        keeps = self.own.get("keep_velocities", True) if self.index else self.settings.keep_velocities
        return self.settings.temperature is not None and not keeps

    @property
    def is_thermal(self) -> bool:
        """Whether a temperature brings random numbers in."""
        warm = bool(self.settings.temperature or self.settings.temperature_end)
        return warm and (self.draws_velocities or self.settings.thermostat != "none")

    @property
    def is_random(self) -> bool:
        """Whether the seed matters. Copies get random velocities of their own."""
        return self.is_thermal or self.settings.repeat != (1, 1, 1)

    @property
    def strains(self) -> bool:
        return any(self.settings.strain_rate or ())

    @property
    def is_steady(self) -> bool:
        """Whether it holds one state, so that a mean over its end describes that."""
        return not self.strains and self.settings.temperature_end is None and self.settings.pressure_end is None

    @property
    def shock_name(self) -> str:
        """Stages that follow each other with the same name are parts of one shock."""
        settings = self.settings
        speed = f" at {settings.shock_speed:.15g} km/s" if settings.shock == "msst" else ""
        return "" if settings.shock == "none" else f"{settings.shock}{speed} along {settings.shock_axis}"

    @property
    def cell_mover(self) -> str:
        """The setting that changes the cell, if one does."""
        if self.settings.shock != "none":
            return "shock"
        return "pressure" if self.settings.pressure is not None else "strain_rate" if self.strains else ""

    @property
    def label(self) -> str:
        return self.own.get("name") or f"{ordinal(self.index)} stage"

    def _course(self, name: str, unit: str) -> str:
        start, end = getattr(self.settings, name), getattr(self.settings, f"{name}_end")
        return f"at {start:g} {unit}" if end is None else f"from {start:g} to {end:g} {unit}"

    @property
    def description(self) -> str:
        settings, parts = self.settings, []
        if self.draws_velocities:
            parts.append(f"new velocities at {settings.temperature:g} K")
        if settings.thermostat != "none":
            parts.append(f"{settings.thermostat} {self._course('temperature', 'K')}")
        if settings.shock == "msst":
            parts.append(f"msst at {settings.shock_speed:g} km/s along {settings.shock_axis}")
        elif settings.shock != "none":
            parts.append(f"{settings.shock} {self._course('pressure', 'GPa')} along {settings.shock_axis}")
        elif settings.pressure is not None:
            parts.append(f"barostat {settings.barostat} {self._course('pressure', 'GPa')}")
        if self.strains:
            parts.append(f"strain_rate {' '.join(f'{rate:g}' for rate in settings.strain_rate or ())} /ps")
        return ", ".join(parts + ["constant energy"] * (settings.thermostat == "none" and not self.cell_mover))


class Stages(list[Stage]):
    """`planned` is the length of a run without tables when it began, and so that of its ramps."""

    def __init__(self, settings: Settings, planned: int | None = None) -> None:
        super().__init__()
        for table in settings.stage or [{"steps": settings.steps if planned is None else planned}]:
            own = settings.model_copy(update={name: value for name, value in table.items() if name != "name"})
            first, time = (self[-1].last, self[-1].time(self[-1].last)) if self else (0, 0.0)
            if self and own.shock != "none":
                self[-1] = replace(self[-1], before_shock=True)
            self.append(Stage(len(self), own, table, first, first + own.steps, time))

    def at(self, step: int) -> Stage:
        """The one that takes this step. Step 0 belongs to the first."""
        return self[min(bisect.bisect_left(self, step, key=lambda stage: stage.last), len(self) - 1)]
