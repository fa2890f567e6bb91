"""A system that only one rank can compute. Rank 0 has every atom, and the others learn the numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ellpack import Communicator, Vector

from ..geometry.share import Share
from ..geometry.structure import Structure
from ..machine import Later
from ..ranks import kept_on_root, on_root, root_and_all
from .interface import Saved, Solution, Surface, System

_NUMBERS = (
    *("energy", "entropy_term", "chemical_potential", "row_entries"),
    *("residual_rms", "residual_max", "electron_error", "dipole"),
)


def _vector(comm: Communicator, make: Callable[[], Vector], shape: tuple[int, ...] = (0, 0)) -> Vector:
    """Of all ranks, from one of rank 0 alone. The others' parts have this empty shape."""
    return Vector(make().local if comm.rank == 0 else np.empty(shape), comm)


def _alone(x: Vector, system: Any) -> Vector:
    return Vector(x.local, system.share.comm)


class DelegatedSystem(System):
    """`make` gives the system, on rank 0. Its variable is a vector of one matrix, without moments."""

    def __init__(self, make: Callable[[], System], comm: Communicator) -> None:
        inner, facts = root_and_all(comm, make, lambda one: (one.checksum, one.resolved))
        self.inner: Any = inner
        self.checksum, self.resolved = facts
        self.share = Share.dealt(None if inner is None else inner.share.ids, comm, ranks=1)
        self.masses = np.empty(0) if inner is None else inner.masses

    def at(self, structure: Structure) -> Surface:
        return _Surface(self, kept_on_root(self.share.comm, lambda: self.inner.at(structure)))

    def save(self, vectors: list[Vector]) -> list[Saved]:
        saved, names = root_and_all(self.share.comm, lambda: self.inner.save(vectors), lambda one: list(one[0]))
        return saved or [dict.fromkeys(names) for _ in vectors]

    def load(self, saved: list[Saved]) -> list[Vector]:
        return [_vector(self.share.comm, lambda: self.inner.load([one])[0]) for one in saved]  # noqa: B023 (called at once)


class _Surface(Surface):
    def __init__(self, system: DelegatedSystem, inner: Any) -> None:
        self.system, self.inner, self.comm = system, inner, system.share.comm

    def solve(self, x: Vector, chemical_potential: float) -> Solution:
        return _Solution(self, x, chemical_potential)

    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Vector:
        return _vector(self.comm, lambda: self.inner.guess(magmoms, charges))


class _Solution(Solution):
    def __init__(self, surface: _Surface, x: Vector, chemical_potential: float) -> None:
        self.surface, self.x, self.magmoms, self._comm, self._system = surface, x, None, surface.comm, surface.system
        inner, numbers = root_and_all(
            self._comm,
            lambda: surface.inner.solve(_alone(x, self._system.inner), chemical_potential),
            lambda one: {name: getattr(one, name) for name in _NUMBERS},
        )
        self._inner: Any = inner
        vars(self).update(numbers)
        self.residual = _vector(self._comm, lambda: self._inner.residual)
        self.charges = _vector(self._comm, lambda: self._inner.charges, (0,))

    def apply_jacobian(self, change: Vector) -> Vector:
        return _vector(self._comm, lambda: self._inner.apply_jacobian(_alone(change, self._system.inner)))

    def forces(self) -> tuple[Vector, Later[np.ndarray]]:
        found, virial = root_and_all(self._comm, lambda: self._inner.forces(), lambda both: both[1]())
        return Vector(np.empty((0, 3)) if found is None else found[0].local, self._comm), lambda: virial

    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.empty((0, 2), np.int64), np.empty(0)) if self._inner is None else self._inner.bond_orders()

    def gap(self, estimate: bool) -> float:
        return on_root(self._comm, lambda: self._inner.gap(estimate))
