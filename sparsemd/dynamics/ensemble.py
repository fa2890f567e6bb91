"""The nuclei: velocity Verlet, with a thermostat around it and an isotropic piston inside.

The piston follows Martyna, Tobias and Klein (J. Chem. Phys. 101, 4177), which samples NPT when it is thermostatted.
Thermostats leave the total momentum alone, so there are 3N − 3 degrees of freedom.
"""

from __future__ import annotations

import math

import numpy as np

from ..geometry.structure import Structure
from ..settings import Settings
from ..units import AMU, BOLTZMANN, GIGAPASCAL
from .state import State


class Ensemble:
    def __init__(self, masses: np.ndarray, settings: Settings) -> None:
        self._settings, self._masses = settings, AMU * masses[:, None]
        self._freedom = max(3 * len(masses) - 3, 3)
        self._thermal_energy = BOLTZMANN * (settings.temperature or 0.0)
        period = settings.barostat_time / (2 * math.pi)
        self._piston_mass = (self._freedom + 3) * max(self._thermal_energy, 300 * BOLTZMANN) * period**2

    def kinetic_energy(self, velocities: np.ndarray) -> float:
        return float(np.vdot(self._masses * velocities, velocities)) / 2

    def temperature(self, kinetic_energy: float) -> float:
        return 2 * kinetic_energy / (self._freedom * BOLTZMANN)

    def pressure(self, state: State, kinetic_energy: float) -> float:
        """GPa; NaN for a cluster."""
        return (2 * kinetic_energy - state.virial) / (3 * state.structure.volume) / GIGAPASCAL

    def piston_energy(self, state: State) -> float:
        return self._piston_mass * state.piston**2 / 2

    def _drift_velocity(self, velocities: np.ndarray) -> np.ndarray:
        """Of the centre of mass. A lone atom keeps its three degrees of freedom."""
        return (self._masses * velocities).sum(axis=0) / self._masses.sum() * (len(velocities) > 1)

    def _thermal_velocities(self, generator: np.random.Generator) -> np.ndarray:
        velocities = generator.normal(size=(len(self._masses), 3)) * np.sqrt(self._thermal_energy / self._masses)
        return velocities - self._drift_velocity(velocities)

    def initial_velocities(self, generator: np.random.Generator) -> np.ndarray:
        """Maxwell's, scaled to the exact temperature."""
        velocities = self._thermal_velocities(generator)
        found = self.temperature(self.kinetic_energy(velocities))
        return velocities * math.sqrt((self._settings.temperature or 0.0) / found) if found else velocities

    def thermostat(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        """Langevin's friction and noise, or the rescaling of Bussi et al. (J. Chem. Phys. 126, 014101), both exact."""
        if generator is None:
            return state
        decay = math.exp(-time / self._settings.thermostat_time)
        drift = self._drift_velocity(state.velocities)
        velocities = state.velocities - drift
        kinetic = self.kinetic_energy(velocities)
        if self._settings.thermostat == "langevin":
            velocities = decay * velocities + math.sqrt(1 - decay**2) * self._thermal_velocities(generator)
        elif kinetic > 0:
            share = (1 - decay) * self._thermal_energy / (2 * kinetic)
            along = math.sqrt(decay) + math.sqrt(share) * generator.normal()
            velocities = velocities * math.sqrt(along**2 + share * generator.chisquare(self._freedom - 1))
        heat, piston = self.kinetic_energy(velocities) - kinetic, state.piston
        if self._settings.pressure is not None:
            decay = math.exp(-time / self._settings.barostat_time)
            noise = math.sqrt((1 - decay**2) * self._thermal_energy / self._piston_mass) * generator.normal()
            piston = decay * piston + noise
            heat += self._piston_mass * (piston**2 - state.piston**2) / 2
        return state.changed(velocities=velocities + drift, piston=piston, outside_energy=state.outside_energy + heat)

    def kick(self, state: State, time: float) -> State:
        if self._settings.pressure is None:
            return state.changed(velocities=state.velocities + state.forces * (time / self._masses))
        coupling, outside = 1 + 3 / self._freedom, 3 * state.structure.volume * self._settings.pressure * GIGAPASCAL

        def push(velocities: np.ndarray) -> float:
            force = 2 * coupling * self.kinetic_energy(velocities) - state.virial - outside
            return time / 2 * force / self._piston_mass

        piston = state.piston + push(state.velocities)
        drag = math.exp(-coupling * piston * time / 2)
        velocities = drag * (drag * state.velocities + state.forces * (time / self._masses))
        return state.changed(velocities=velocities, piston=piston + push(velocities))

    def drift(self, state: State, time: float) -> State:
        old = state.structure
        if self._settings.pressure is None or old.cell is None:
            return state.changed(structure=Structure(old.numbers, old.positions + time * state.velocities, old.cell))
        growth = math.exp(state.piston * time / 2)
        new = Structure(old.numbers, growth * (growth * old.positions + time * state.velocities), growth**2 * old.cell)
        work = -self._settings.pressure * GIGAPASCAL * (new.volume - old.volume)
        return state.changed(structure=new, outside_energy=state.outside_energy + work)
