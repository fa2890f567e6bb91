"""Settings that cannot hold together, or that would do nothing without a word."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from ..settings import Settings
from .stages import Stage, Stages, ordinal

_MOST_STRETCH = 1000.0  # of a length or of the volume, in one stage
_LEAST_VOLUME = 0.05  # of that at the stage's start

_Qualifier = tuple[Callable[[Settings], bool], str]


def _has_kernel(one: Settings) -> bool:
    return one.dynamics != "bomd"


def _has_krylov(one: Settings) -> bool:
    return _has_kernel(one) and one.kernel == "krylov"


def _has_preconditioner(one: Settings) -> bool:
    return one.dynamics == "xl" and one.kernel == "krylov" and one.preconditioner != "none"


def _has_full_kernel(one: Settings) -> bool:
    """That of the kernel constant is built and kept as a preconditioner is."""
    return _has_preconditioner(one) or (one.dynamics == "xl" and one.kernel == "constant")


_EXTENDED = "extended dynamics. Set dynamics to xl"
_KRYLOV = "the Krylov kernel. Set kernel to krylov and dynamics to xl"
_PRECONDITIONER = "a preconditioner. Set preconditioner to auto, kernel to krylov and dynamics to xl"
_GUARD: _Qualifier = (lambda one: one.guard, "the guard. Set guard to true")

# Settings that only qualify another: whether a stage has a use for them, and what they need.
_QUALIFIERS: dict[str, _Qualifier] = {
    "hubbard_derivatives": (lambda one: one.third_order is not False, "the third order. Set third_order to true"),
    "spin_constants": (lambda one: bool(one.spin), "spin. Set spin to true"),
    "dispersion_parameters": (lambda one: one.dispersion.startswith("d3"), "D3. Set dispersion to d3-bj or d3-zero"),
    "mixing": (lambda one: one.mixer != "kernel", "a mixer that mixes. Set mixer to diis or linear"),
    "kernel": (_has_kernel, _EXTENDED),
    "kernel_scale": (
        lambda one: _has_kernel(one) and (one.kernel == "scaled-delta" or one.kernel_switch_step > 0),
        "the scaled-delta kernel. Set kernel to scaled-delta and dynamics to xl",
    ),
    "kernel_switch_step": (
        lambda one: _has_kernel(one) and one.kernel != "scaled-delta",
        "a kernel to switch to. Set kernel to krylov and dynamics to xl",
    ),
    "kernel_tolerance": (_has_krylov, _KRYLOV),
    "kernel_max_rank": (_has_krylov, _KRYLOV),
    "preconditioner": (_has_krylov, _KRYLOV),
    "preconditioner_update": (_has_full_kernel, _PRECONDITIONER),
    "preconditioner_threshold": (_has_preconditioner, _PRECONDITIONER),
    "preconditioner_renormalisation": (_has_full_kernel, _PRECONDITIONER),
    "dissipation_order": (_has_kernel, _EXTENDED),
    "temperature_end": (lambda one: one.thermostat != "none", "a thermostat. Set thermostat to csvr or langevin"),
    "thermostat_time": (
        lambda one: one.thermostat != "none" or one.shock == "hugoniostat",
        "a thermostat. Set thermostat to csvr or langevin",
    ),
    "pressure_end": (lambda one: one.pressure is not None, "the start of its ramp. Set pressure"),
    "barostat": (
        lambda one: one.pressure is not None and one.shock == "none",
        "a pressure, and no shock, which moves its own axis alone. Set pressure",
    ),
    "barostat_time": (
        lambda one: one.pressure is not None or one.shock != "none",
        "a barostat or a shock. Set pressure or shock",
    ),
    "shock_speed": (lambda one: one.shock == "msst", "the shock msst. Set shock to msst"),
    "shock_axis": (lambda one: one.shock != "none", "a shock. Set shock to msst or hugoniostat"),
    "guard_residual": _GUARD,
    "guard_energy": _GUARD,
}
_NEEDS = {name: need for name, (_, need) in _QUALIFIERS.items()} | {
    "temperature": "a thermostat, since this stage goes on with the velocities of the one before. Set thermostat, or "
    "keep_velocities = false for new velocities"
}


def check_protocol(settings: Settings) -> None:
    """Raise an InputError that names the first contradiction, and the stage that has it."""
    stages = Stages(settings)
    for stage in stages:
        where = f"In the {ordinal(stage.index)} [[stage]]: " if settings.stage else ""
        for complaint in _complaints(stage, settings) if settings.stage else _contradictions(stage, "Remove {}"):
            raise InputError(where + complaint)
    for name in ("temperature_end", "pressure_end"):
        if settings.stage and getattr(settings, name) is not None:
            raise InputError(f"A ramp belongs to one stage. Move {name} into its [[stage]].")
    for name in _idle(settings.model_dump(), stages):
        raise InputError(_need(name))


def without_idle(values: dict[str, Any]) -> dict[str, Any]:
    """These values with defaults for the qualifiers that they have no use for, and their stages without those.

    So `barostat` goes once the pressure is taken away.
    """
    try:
        stages = Stages(Settings.model_validate(values))
    except ValidationError:  # for `make_settings` to explain
        return values
    values = values | {name: Settings.model_fields[name].default for name in _idle(values, stages)}
    if values.get("stage"):
        idle = [set(_idle_in(stage)) for stage in stages]
        values["stage"] = [
            {name: value for name, value in table.items() if name not in unused}
            for table, unused in zip(values["stage"], idle, strict=True)
        ]
    return values


def check_reaches_a_stage(settings: Settings, name: str, flag: str) -> None:
    """Refuse a flag that gives the setting `name` if all stages would override it."""
    if name != "steps" and settings.stage and all(name in table for table in settings.stage):
        raise InputError(
            f"{flag} would do nothing: every [[stage]] has its own {name}. Remove it from those that shall follow."
        )


def _idle(given: dict[str, Any], stages: list[Stage]) -> Iterator[str]:
    """The names of the given qualifiers that no stage uses."""
    for name, (used, _) in _QUALIFIERS.items():
        default = Settings.model_fields[name].default
        if given.get(name, default) != default and not any(used(stage.settings) for stage in stages):
            yield name


def _idle_in(stage: Stage) -> Iterator[str]:
    """The names of a stage's own settings that it does not use."""
    yield from _idle(stage.own, [stage])
    uses_temperature = stage.draws_velocities or stage.settings.thermostat != "none"
    if stage.index and stage.own.get("temperature") is not None and not uses_temperature:
        yield "temperature"


def _need(name: str) -> str:
    return f"The setting {name} needs {_NEEDS[name]}, or remove {name}."


def _complaints(stage: Stage, whole: Settings) -> Iterator[str]:
    if (stage.settings.dynamics == "xl-matrix") != (whole.dynamics == "xl-matrix"):
        yield "The dynamics xl-matrix holds for the whole run or not at all. Set dynamics above the first [[stage]]."
    try:
        Settings.model_validate(stage.settings.model_dump(exclude={"stage"}))
    except ValidationError as error:
        yield error.errors()[0]["msg"].removeprefix("Value error, ")
    yield from _contradictions(stage, 'Set {} = "none" in this stage')
    yield from map(_need, _idle_in(stage))
    if stage.index and stage.own.get("keep_velocities") is False and stage.settings.temperature is None:
        yield "With keep_velocities = false, new velocities are drawn. Set their temperature."


def _contradictions(stage: Stage, drop: str) -> Iterator[str]:
    """`drop` says how to switch a setting off."""
    settings, shock = stage.settings, stage.settings.shock
    if shock != "none" and settings.thermostat != "none":
        yield f"The shock {shock} sets the temperature itself, so it takes no thermostat. {drop.format('thermostat')}."
    if shock != "none" and stage.strains:
        yield f"The shock {shock} moves the cell itself, so it takes no strain_rate. {drop.format('strain_rate')}."
    if shock == "msst" and settings.pressure is not None:
        yield (
            f"The shock msst finds its own pressure. {drop.format('pressure')}, or set shock to hugoniostat, which "
            "goes to a given one."
        )
    if shock == "msst" and settings.shock_speed is None:
        yield "The shock msst needs a speed. Set shock_speed, in km/s."
    if shock == "hugoniostat" and settings.pressure is None:
        yield "The shock hugoniostat needs the stress behind the front. Set pressure, in GPa."
    if settings.thermostat != "none" and settings.temperature is None:
        yield f"The thermostat {settings.thermostat} needs a target. Set temperature, in K."
    if stage.strains:
        yield from _of_strain(stage, drop)


def _of_strain(stage: Stage, drop: str) -> Iterator[str]:
    settings, rates = stage.settings, (stage.settings.strain_rate or ())[:3]
    if settings.pressure is not None and (
        settings.barostat == "isotropic" or settings.barostat == "axes" and all(rates)
    ):
        yield (
            f"Both strain_rate and pressure would move the same lengths. {drop.format('pressure')}, or set barostat "
            "to axes, which holds the pressure along the axes whose rate is 0."
        )
    if (
        settings.pressure is not None
        and settings.barostat == "full"
        and sum(map(bool, settings.strain_rate or ())) == 6
    ):
        yield f"The strain_rate leaves nothing for the barostat to move. {drop.format('pressure')}."
    picoseconds = settings.steps * settings.timestep / 1e3
    shrinks = settings.pressure is None and sum(rates) * picoseconds < math.log(_LEAST_VOLUME)
    swells = sum(rates) * picoseconds > math.log(_MOST_STRETCH)
    shears = max(map(abs, (settings.strain_rate or ())[3:]), default=0) * picoseconds > _MOST_STRETCH
    if shrinks or swells or shears or max(map(abs, rates)) * picoseconds > math.log(_MOST_STRETCH):
        beyond = f"{'the volume' if swells else 'a length'} beyond {_MOST_STRETCH:g}-fold"
        change = f"the volume below {_LEAST_VOLUME:.0%}" if shrinks else beyond
        yield f"Over {picoseconds:g} ps, the strain_rate takes {change}. It is in 1/ps: lower it, or the steps."
