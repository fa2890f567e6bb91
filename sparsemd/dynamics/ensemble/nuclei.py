"""The nuclei's masses and degrees of freedom, and what follows from them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ellpack import Communicator, Vector

from ...machine import Later
from ...noise import normal
from ...units import AMU, BOLTZMANN
from .constraints import Constraint

_FREE = Constraint()


class Motion(NamedTuple):
    """A drift of the whole is no heat, and makes no pressure."""

    drift: np.ndarray  # the velocity of the centre of mass, in the directions in which that is conserved
    tensor: np.ndarray  # Σ m v vᵀ of the velocities less the drift
    heat: float  # their kinetic energy
    kinetic_energy: float  # with the drift's


class Nuclei:
    """Where nothing changes the total momentum, it is no degree of freedom. A lone atom keeps its three.

    `masses` and `ids` are those of this rank's atoms. Runs whose checkpoints do not say that their noise is `counted`
    go on with the one stream that they began with, which every rank must draw whole.
    """

    def __init__(
        self,
        masses: np.ndarray,
        ids: np.ndarray,
        comm: Communicator,
        constraint: Constraint = _FREE,
        counted: bool = True,
    ) -> None:
        self.masses, self._ids, self.comm, self._counted = AMU * masses[:, None], ids, comm, counted
        atoms, self.total_mass, removed = comm.sum(
            np.array([len(masses), self.masses.sum(), constraint.removed])
        ).tolist()
        self.constraint, self.atoms = constraint, int(atoms)
        self._conserved = constraint.translations * (atoms > 1)
        self.freedom = round(3 * atoms - removed - self._conserved.trace())

    def kinetic_energy_later(self, velocities: Vector) -> Later[float]:
        return self.comm.sum_later(float(np.vdot(self.masses * velocities.local, velocities.local)) / 2)

    def kinetic_energy(self, velocities: Vector) -> float:
        return self.kinetic_energy_later(velocities)()

    def motion(self, velocities: Vector) -> Motion:
        momenta = self.masses * velocities.local
        tensor, drift = self.comm.sum_later(momenta.T @ velocities.local), self.drift_velocity(velocities)
        thermal = tensor() - self.total_mass * drift[:, None] * drift
        heat, kinetic_energy = (sum(one.diagonal().tolist()) / 2 for one in (thermal, tensor()))
        return Motion(drift, thermal, max(heat, 0.0), kinetic_energy)

    def temperature(self, heat: float) -> float:
        return 2 * heat / (max(self.freedom, 1) * BOLTZMANN)

    def accelerated(self, velocities: Vector, forces: Vector, time: float) -> Vector:
        """The sum is constrained, or else rounding would pile up in the fixed directions."""
        return velocities.like(self.constraint.allowed(velocities.local + forces.local * (time / self.masses)))

    def dragged(self, velocities: Vector, drift: np.ndarray, matrix: np.ndarray) -> Vector:
        """With all but the drift multiplied by the matrix."""
        return velocities.like(drift + self.constraint.allowed((velocities.local - drift) @ matrix))

    def dragged_around_kick(
        self, velocities: Vector, forces: Vector, time: float, drift: np.ndarray, matrix: np.ndarray
    ) -> Vector:
        return self.dragged(self.accelerated(self.dragged(velocities, drift, matrix), forces, time), drift, matrix)

    def heated(self, velocities: Vector, motion: Motion, heat: float) -> Vector:
        """Scaled to hold this `heat`. Atoms at rest stay so."""
        if not motion.heat > 0:
            return velocities
        return motion.drift + (velocities - motion.drift) * math.sqrt(heat / motion.heat)

    def drift_velocity(self, velocities: Vector) -> np.ndarray:
        momentum = self.comm.sum_later(self.masses[:, 0] @ velocities.local)
        return momentum() @ self._conserved / self.total_mass

    def maxwell(self, thermal_energy: float, draws: np.ndarray) -> Vector:
        """Velocities without a drift, from three normal numbers for each atom."""
        velocities = Vector(self.constraint.allowed(draws * np.sqrt(thermal_energy / self.masses)), self.comm)
        return velocities - self.drift_velocity(velocities)

    def thermal_velocities(self, thermal_energy: float, generator: np.random.Generator) -> Vector:
        """The generator gives only a key, so an atom's velocity does not depend on its rank."""
        if not self._counted:
            return self.maxwell(thermal_energy, generator.normal(size=(self.atoms, 3))[self._ids])
        return self.maxwell(thermal_energy, normal(int(generator.integers(2**63)), self._ids, 3))

    def at_temperature(self, velocities: Vector, temperature: float) -> Vector:
        return self.heated(velocities, self.motion(velocities), self.freedom * BOLTZMANN * temperature / 2)
