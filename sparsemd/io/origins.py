"""What a run file records of its origin, and what a new run would record. A study pools runs only if the two agree."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ellpack import Communicator

from ..errors import InputError
from ..geometry.fixed import Fixed
from ..ledger import Ledger
from ..protocol.contradictions import without_idle
from ..ranks import kept_on_root, on_root
from ..settings import MAKE_THE_START, Settings
from .production import CHANGEABLE
from .run_reader import RunReader

if TYPE_CHECKING:
    from ase import Atoms

System = dict[str, str]  # a checksum of each part, by its name in a message


@dataclass(frozen=True)
class Origin:
    system: System
    settings: dict[str, Any]  # as in JSON
    ramp_steps: int | None  # of a ramp that takes its length from the run's


def checksum(*arrays: np.ndarray | None) -> str:
    rounded = (np.round(array, 8) + 0.0 for array in arrays if array is not None)
    return hashlib.sha256(b"".join(array.tobytes() for array in rounded)).hexdigest()


def _system(
    numbers: np.ndarray,
    positions: np.ndarray,
    cell: np.ndarray | None,
    masses: np.ndarray,
    fixed: Fixed | None,
    parameters: str,
) -> System:
    return {
        "other atoms": checksum(numbers),
        "another structure": checksum(positions, cell),
        "other masses": checksum(masses),
        "other fixed atoms": checksum(None if fixed is None else fixed.projectors[fixed.kinds]),
        "other parameters of the model": parameters,
    }


def _ramp_steps(settings: Mapping[str, Any], steps: int) -> int | None:
    """Ramps within stages have the stages' lengths, which are among the settings."""
    return steps if any(settings.get(name) is not None for name in ("temperature_end", "pressure_end")) else None


def recorded_system(reader: RunReader) -> System:
    positions, cell = reader.frame_part(0, "positions"), reader.frame_part(0, "cell")
    return _system(reader.numbers, positions, cell, reader.masses, reader.fixed, reader.checksum)


def recorded_origin(reader: RunReader) -> Origin:
    """Of a run that has a step."""
    saved = reader.checkpoint()
    settings = {name: value for name, value in reader.settings.items() if value != "auto"}
    if saved.get("default_accuracy"):  # the recorded threshold is only the first of those that the run chose
        settings["threshold"] = None
    ramp_steps = _ramp_steps(settings, saved.get("planned_steps") or settings["steps"])
    return Origin(recorded_system(reader), settings, ramp_steps)


def planned_origin(atoms: Atoms | None, settings: Settings, comm: Communicator) -> Origin:
    """Of a run of rank 0's atoms, without the settings that it would choose itself or that a resume may change.

    This is the run's set-up as far as the SCF, and refuses what that refuses. It is collective.
    """
    from ..dynamics.checkpoint import first_checkpoint, fixed_atoms, whole_structure
    from ..dynamics.setup import make_system

    saved = kept_on_root(comm, lambda: {} if atoms is None else first_checkpoint(atoms, settings)) or {}
    system = make_system(whole_structure(saved) if saved else None, settings, comm, Ledger())
    if system.no_forces:
        raise InputError(system.no_forces)
    (usual_masses,) = system.share.collect(system.masses)

    def describe() -> System:
        masses = saved.get("masses", usual_masses)
        structure = saved["numbers"], saved["positions"], saved.get("cell")
        return _system(*structure, masses, fixed_atoms(saved), system.checksum)

    values = settings.model_dump(mode="json", exclude={"seed", *CHANGEABLE, *MAKE_THE_START, *system.resolved})
    given = {name: value for name, value in values.items() if value not in (None, "auto") or name == "threshold"}
    return Origin(on_root(comm, describe), given, _ramp_steps(given, settings.steps))


def input_system(atoms: Atoms, settings: Settings) -> System:
    """Without a set-up, for atoms that may be too many for this process."""
    from ..dynamics.setup import options_of
    from ..model.options import ModelOptions
    from ..model.sources.choose import load_parameters

    if settings.model == "hartree-fock":  # which runs on one process in any case
        return planned_origin(atoms, settings, Communicator()).system
    symbols = list(dict.fromkeys(atoms.symbols[np.argsort(atoms.numbers)]))
    parameters = load_parameters(symbols, options_of(ModelOptions, settings)).checksum()
    return _system(atoms.numbers, atoms.positions, atoms.cell[:], atoms.get_masses(), Fixed.of(atoms), parameters)


def other_system(old: System, new: System) -> list[str]:
    """In words, what the `old` has and the `new` has not. With other atoms, the rest goes without saying."""
    parts = [part for part in new if old.get(part, new[part]) != new[part]]
    return parts[:1] if "other atoms" in parts else parts


def other_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The same for the settings that both have, and that have an effect."""
    old = without_idle({name: old[name] for name in new if name in old})
    new = without_idle(dict(new))
    changed = [name for name in new if old.get(name, new[name]) != new[name]]
    return [f"{name} = {json.dumps(old[name])}, not {json.dumps(new[name])}" for name in changed]
