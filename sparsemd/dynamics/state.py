"""Everything that affects the future of a run, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ellpack import Communicator

from ..consistency.kernel import KernelState
from ..consistency.preconditioner import Preconditioner
from ..geometry.structure import Structure
from ..systems.interface import Saved, System, Vector


@dataclass(frozen=True)
class State:
    """Never changed in place, so an old one can be gone back to. Random numbers follow from the seed and the step."""

    step: int
    structure: Structure
    velocities: np.ndarray
    forces: np.ndarray
    virial: float  # the trace of ∂F/∂strain
    history: list[Vector]  # x, newest first; only one entry where the extended dynamics starts anew
    drive: Vector  # K f; None where it starts anew
    kernel: KernelState
    chemical_potential: float
    chemical_potential_rate: float = 0.0  # eV/fs
    substeps: int = 1  # into which the last step was split; the history is spaced accordingly
    piston: float = 0.0  # d ln V/3 dt, 1/fs
    outside_energy: float = 0.0  # heat from the thermostat, and work of the outside pressure
    probe: np.ndarray | None = None  # by moment: where they come nearest to forming
    unsettled: np.ndarray | None = None  # by atom: how far the last patch moved its moment, if it needs another
    earlier_forces: np.ndarray | None = None  # of the step before
    bursts: np.ndarray | None = None  # by atom: the recent error of the energy in a step, eV

    def changed(self, **changes: Any) -> State:
        """Like `dataclasses.replace`, in half the time, which a step of a small system notices."""
        return State(**(vars(self) | changes))

    @property
    def vectors(self) -> list[Vector]:
        """All that are like x."""
        return self.history + ([] if self.drive is None else [self.drive])

    def with_vectors(self, vectors: list[Vector]) -> State:
        return self.changed(history=vectors[: len(self.history)], drive=None if self.drive is None else vectors[-1])


_PLAIN = [field.name for field in fields(State) if field.name not in ("structure", "history", "drive", "kernel")]
# The fields of KernelState by their keys in a checkpoint, which must stay for old files to load.
_KERNEL = {"least_rank": "least_dimension", "extra_ranks": "extra_dimensions", "stale": "stale"}


def prefixed(prefix: str, saved: Saved) -> Saved:
    return {f"{prefix}.{name}": value for name, value in saved.items()}


def section(prefix: str, saved: Saved) -> Saved:
    return {name.removeprefix(f"{prefix}."): value for name, value in saved.items() if name.startswith(f"{prefix}.")}


def save_structure(structure: Structure) -> Saved:
    saved = {"numbers": structure.numbers, "positions": structure.positions}
    return saved if structure.cell is None else saved | {"cell": structure.cell}


def load_structure(saved: Saved) -> Structure:
    return Structure(saved["numbers"], saved["positions"], saved.get("cell"))


def save_state(state: State, system: System) -> Saved:
    saved = {name: value for name in _PLAIN if (value := getattr(state, name)) is not None}
    saved |= save_structure(state.structure)
    saved |= prefixed("kernel", {key: getattr(state.kernel, name) for key, name in _KERNEL.items()})
    for index, x in enumerate(state.history):
        saved |= prefixed(f"history{index}", system.save(x))
    if state.drive is not None:
        saved |= prefixed("drive", system.save(state.drive))
    if (preconditioner := state.kernel.preconditioner) is not None:
        parts = dict(zip(("rows", "columns", "values"), preconditioner.all_entries(), strict=True))
        saved |= prefixed("preconditioner", parts | {"is_charge": preconditioner.is_charge})
    return saved


def load_state(saved: Saved, system: System, comm: Communicator) -> State:
    history: list[Vector] = []
    while part := section(f"history{len(history)}", saved):
        history.append(system.load(part))
    preconditioner = None
    if part := section("preconditioner", saved):
        entries = part["rows"], part["columns"], part["values"]
        preconditioner = Preconditioner.from_entries(entries, part["is_charge"].astype(bool), comm)
    return State(
        structure=load_structure(saved),
        history=history,
        drive=system.load(part) if (part := section("drive", saved)) else None,
        kernel=KernelState(preconditioner, **{_KERNEL[key]: value for key, value in section("kernel", saved).items()}),
        **{name: saved[name] for name in _PLAIN if name in saved},
    )
