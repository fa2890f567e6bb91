"""The nuclei's masses and degrees of freedom, and what follows from them."""

from __future__ import annotations

import math

import numpy as np

from ellpack import Communicator, Vector

from ...machine import Later
from ...noise import normal
from ...units import AMU, BOLTZMANN


class Nuclei:
    """Nothing changes the total momentum, so there are 3N − 3 degrees of freedom. A lone atom keeps its three.

    `masses` and `ids` are those of this rank's atoms. Runs whose checkpoints do not say that their noise is `counted`
    go on with the one stream that they began with, which every rank must draw whole.
    """

    def __init__(self, masses: np.ndarray, ids: np.ndarray, comm: Communicator, counted: bool = True) -> None:
        self._masses, self._ids, self.comm, self._counted = AMU * masses[:, None], ids, comm, counted
        atoms, self._total_mass = comm.sum(np.array([len(masses), self._masses.sum()])).tolist()
        self.freedom, self._atoms = max(3 * int(atoms) - 3, 3), int(atoms)

    def kinetic_energy_later(self, velocities: Vector) -> Later[float]:
        return self.comm.sum_later(float(np.vdot(self._masses * velocities.local, velocities.local)) / 2)

    def kinetic_energy(self, velocities: Vector) -> float:
        return self.kinetic_energy_later(velocities)()

    def temperature(self, kinetic_energy: float) -> float:
        return 2 * kinetic_energy / (self.freedom * BOLTZMANN)

    def velocity_change(self, forces: Vector, time: float) -> Vector:
        return forces * (time / self._masses)

    def drift_velocity(self, velocities: Vector) -> np.ndarray:
        """Of the centre of mass; zero for a lone atom."""
        momentum = self.comm.sum_later((self._masses * velocities.local).sum(axis=0))
        return momentum() / self._total_mass * (self._atoms > 1)

    def maxwell(self, thermal_energy: float, draws: np.ndarray) -> Vector:
        """Velocities without a drift, from three normal numbers for each atom."""
        velocities = Vector(draws * np.sqrt(thermal_energy / self._masses), self.comm)
        return velocities - self.drift_velocity(velocities)

    def thermal_velocities(self, thermal_energy: float, generator: np.random.Generator) -> Vector:
        """The generator gives only a key, so an atom's velocity does not depend on its rank."""
        if not self._counted:
            return self.maxwell(thermal_energy, generator.normal(size=(self._atoms, 3))[self._ids])
        return self.maxwell(thermal_energy, normal(int(generator.integers(2**63)), self._ids, 3))


def initial_velocities(masses: np.ndarray, temperature: float, generator: np.random.Generator) -> np.ndarray:
    """Maxwell's for the whole input, scaled to the exact temperature."""
    nuclei = Nuclei(masses, np.arange(len(masses)), Communicator())
    velocities = nuclei.maxwell(BOLTZMANN * temperature, generator.normal(size=(len(masses), 3)))
    found = nuclei.temperature(nuclei.kinetic_energy(velocities))
    return velocities.local * (math.sqrt(temperature / found) if found else 1.0)
