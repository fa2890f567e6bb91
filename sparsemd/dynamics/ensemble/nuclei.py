"""The nuclei's masses and degrees of freedom, and what follows from them."""

from __future__ import annotations

import math

import numpy as np

from ...units import AMU, BOLTZMANN


class Nuclei:
    """Nothing changes the total momentum, so there are 3N − 3 degrees of freedom. A lone atom keeps its three."""

    def __init__(self, masses: np.ndarray) -> None:
        self._masses = AMU * masses[:, None]
        self.freedom = max(3 * len(masses) - 3, 3)

    def kinetic_energy(self, velocities: np.ndarray) -> float:
        return float(np.vdot(self._masses * velocities, velocities)) / 2

    def temperature(self, kinetic_energy: float) -> float:
        return 2 * kinetic_energy / (self.freedom * BOLTZMANN)

    def velocity_change(self, forces: np.ndarray, time: float) -> np.ndarray:
        return forces * (time / self._masses)

    def drift_velocity(self, velocities: np.ndarray) -> np.ndarray:
        """Of the centre of mass; zero for a lone atom."""
        return (self._masses * velocities).sum(axis=0) / self._masses.sum() * (len(velocities) > 1)

    def thermal_velocities(self, thermal_energy: float, generator: np.random.Generator) -> np.ndarray:
        """Maxwell's, without a drift."""
        velocities = generator.normal(size=(len(self._masses), 3)) * np.sqrt(thermal_energy / self._masses)
        return velocities - self.drift_velocity(velocities)

    def initial_velocities(self, temperature: float, generator: np.random.Generator) -> np.ndarray:
        """Maxwell's, scaled to the exact temperature."""
        velocities = self.thermal_velocities(BOLTZMANN * temperature, generator)
        found = self.temperature(self.kinetic_energy(velocities))
        return velocities * math.sqrt(temperature / found) if found else velocities
