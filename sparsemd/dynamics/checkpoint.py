"""A state as flat names and values. Arrays are whole, in the input's order, and None beyond rank 0."""

from __future__ import annotations

import itertools
import math
import secrets
from dataclasses import fields
from typing import TYPE_CHECKING, cast

import numpy as np

from ellpack import Vector

from ..consistency.kernel import KernelState
from ..consistency.preconditioner import Preconditioner
from ..geometry.checks import checked_structure
from ..geometry.fixed import Fixed
from ..geometry.structure import Structure
from ..protocol.stages import Stages
from ..settings import Settings
from ..systems.interface import Saved, System
from ..systems.tight_binding import TightBindingSystem
from ..systems.transfer import load_entries, save_entries
from ..units import ASE_VELOCITY, BOLTZMANN
from .copies import parting_steps
from .single_point import Start
from .start_checks import check_start
from .state import BY_ATOM, State
from .velocities import salt_of

if TYPE_CHECKING:
    from ase import Atoms

_NUMBERS = [field.name for field in fields(State) if field.type in ("int", "float")]
# The fields of KernelState by their keys in a checkpoint, which must stay for old files to load.
_KERNEL = {"least_rank": "least_dimension", "extra_ranks": "extra_dimensions", "stale": "stale"}


def prefixed(prefix: str, saved: Saved) -> Saved:
    return {f"{prefix}.{name}": value for name, value in saved.items()}


def section(prefix: str, saved: Saved) -> Saved:
    return {name.removeprefix(f"{prefix}."): value for name, value in saved.items() if name.startswith(f"{prefix}.")}


def outline(saved: Saved) -> Saved:
    """Rank 0's checkpoint as the others hold it. Of the arrays, they have only the cells."""
    return {name: None if _is_array(one) and not name.endswith("cell") else one for name, one in saved.items()}


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _with_cell(saved: Saved, cell: np.ndarray | None) -> Saved:
    return saved if cell is None else saved | {"cell": cell}


def whole_structure(saved: Saved) -> Structure | None:
    return None if saved["numbers"] is None else Structure(saved["numbers"], saved["positions"], saved.get("cell"))


def fixed_atoms(saved: Saved) -> Fixed | None:
    """Those of the whole input. Beyond rank 0, their `kinds` are None."""
    return Fixed(saved["fixed.kinds"], np.array(saved["fixed.projectors"])) if "fixed.kinds" in saved else None


def first_checkpoint(atoms: Atoms, settings: Settings) -> Saved:
    """The input, as a checkpoint. The set-up adds what the model decides."""
    structure, fixed = checked_structure(atoms), Fixed.of(atoms)
    check_start(atoms, fixed, settings)
    stages = Stages(settings)
    saved = _with_cell({"numbers": structure.numbers, "positions": structure.positions}, structure.cell)
    saved |= {"step": 0, "counted_noise": True, "velocities": atoms.get_velocities() * ASE_VELOCITY}
    saved |= {"salt": salt_of(structure.positions), "planned_steps": settings.steps}
    saved["parting_steps"] = parting_steps(atoms, stages[0])
    if fixed is not None:
        saved |= {"fixed.kinds": fixed.kinds, "fixed.projectors": fixed.projectors.tolist()}
    reproducible = saved["parting_steps"] and not any(stage.is_thermal for stage in stages)  # as it is without copies
    saved["seed"] = settings.seed if settings.seed is not None else 0 if reproducible else secrets.randbits(31)
    saved["default_accuracy"] = settings.threshold is None and settings.force_error is None
    saved["auto_kpoints"] = settings.kpoints == "auto"
    optional = vars(Start.of(atoms)) | {"masses": atoms.get_masses() if atoms.has("masses") else None}
    return saved | {name: value for name, value in optional.items() if value is not None}


def save_state(state: State, system: System) -> Saved:
    arrays = {"numbers": state.structure.numbers, "positions": state.structure.positions}
    arrays |= {name: x.local for name in BY_ATOM if (x := getattr(state, name)) is not None}
    saved = _with_cell(dict(zip(arrays, system.share.collect(*arrays.values()), strict=True)), state.structure.cell)
    saved |= {name: getattr(state, name) for name in _NUMBERS} | {"virial": state.virial().tolist()}
    saved |= prefixed("memory", dict(state.memory))
    saved |= prefixed("kernel", {key: getattr(state.kernel, name) for key, name in _KERNEL.items()})
    names = [*(f"history{index}" for index in range(len(state.history))), "drive"]
    for name, vector in zip(names, system.save(state.vectors), strict=False):
        saved |= prefixed(name, vector)
    charges = cast(TightBindingSystem, system)
    if state.probe is not None:
        (probe,) = charges.archive.variables.collect(state.probe.local)
        saved["probe"] = None if probe is None else probe[charges.domain.sites :]
    if (preconditioner := state.kernel.preconditioner) is not None:
        (is_charge,) = charges.archive.variables.collect(charges.domain.space.is_charge)
        entries = save_entries(preconditioner.matrix.entries, charges.archive.variables)
        saved |= prefixed("preconditioner", entries | {"is_charge": is_charge})
    if state.kernel.softness is not None:
        (saved["softness"],) = charges.archive.variables.collect(state.kernel.softness.local)
    return saved


def migrated(saved: Saved, settings: Settings, freedom: int) -> Saved:
    """Up to format 3, a checkpoint has the virial's trace, and the speed of a piston whose mass is that for a gas."""
    if "piston" not in saved:
        return saved
    thermal = BOLTZMANN * max(settings.temperature or 0.0, 300.0)
    mass = (freedom + 3) * thermal / (2 * math.pi / settings.barostat_time) ** 2
    memory = {"piston.rates": [saved["piston"]], "piston.masses": [mass]}
    return saved | {"virial": saved["virial"] / 3 * np.eye(3)} | prefixed("memory", memory)


def load_state(saved: Saved, system: System) -> State:
    share, charges, names = system.share, cast(TightBindingSystem, system), [name for name in BY_ATOM if name in saved]
    arrays = share.distribute(*(saved[name] for name in names))
    vectors: Saved = {name: Vector(own, share.comm) for name, own in zip(names, arrays, strict=True)}
    if "probe" in saved:
        probe = None if saved["probe"] is None else np.append(np.zeros(charges.domain.sites), saved["probe"])
        vectors["probe"] = Vector(charges.archive.variables.distribute(probe)[0], share.comm)
    preconditioner, virial, memory = None, np.array(saved["virial"]), section("memory", saved)
    if part := section("preconditioner", saved):
        preconditioner = Preconditioner(load_entries(part, charges.archive.variables), charges.placement)
    kernel = {_KERNEL[key]: value for key, value in section("kernel", saved).items()}
    if "softness" in saved:
        kernel["softness"] = Vector(charges.archive.variables.distribute(saved["softness"])[0], share.comm)
    history = itertools.takewhile(bool, (section(f"history{index}", saved) for index in itertools.count()))
    return State(
        structure=share.own(whole_structure(saved)),
        virial=lambda: virial,
        memory=memory,
        history=system.load(list(history)),
        drive=system.load([part])[0] if (part := section("drive", saved)) else None,
        kernel=KernelState(preconditioner, **kernel),
        **vectors,
        **{name: saved[name] for name in _NUMBERS if name in saved},
    )
