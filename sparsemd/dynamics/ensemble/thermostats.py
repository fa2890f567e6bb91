"""Thermostats. Each is exact over any time, and leaves the total momentum alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from ellpack import Vector

from ..state import State
from .cell import CellDynamics
from .nuclei import Nuclei


class Thermostat(Protocol):
    stochastic: bool  # whether it needs a generator, which takes time to seed

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        """Adds the heat, its share of the conserved energy, to `outside_energy`."""


class NoThermostat:
    stochastic = False

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        return state


class HeatBath(ABC):
    """Acts on the nuclei, and then lets the cell take its heat."""

    stochastic = True

    def __init__(self, nuclei: Nuclei, cell: CellDynamics, thermal_energy: float, relaxation_time: float) -> None:
        self._nuclei, self._cell = nuclei, cell
        self._thermal_energy, self._relaxation_time = thermal_energy, relaxation_time

    @abstractmethod
    def _relaxed(self, velocities: Vector, decay: float, generator: np.random.Generator) -> Vector:
        """New velocities from these, which have no drift. `decay` is exp(−time / relaxation time)."""

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        assert generator is not None
        drift = self._nuclei.drift_velocity(state.velocities)
        before = state.velocities - drift
        after = self._relaxed(before, math.exp(-time / self._relaxation_time), generator)
        piston, cell_heat = self._cell.thermalise(state.piston, time, generator)
        new, old = map(self._nuclei.kinetic_energy_later, (after, before))
        heat = new() - old() + cell_heat
        return state.changed(velocities=after + drift, piston=piston, outside_energy=state.outside_energy + heat)


class Langevin(HeatBath):
    """Friction and noise on each atom."""

    def _relaxed(self, velocities: Vector, decay: float, generator: np.random.Generator) -> Vector:
        noise = self._nuclei.thermal_velocities(self._thermal_energy, generator)
        return decay * velocities + math.sqrt(1 - decay**2) * noise


class Csvr(HeatBath):
    """The canonical sampling through velocity rescaling of Bussi et al. (J. Chem. Phys. 126, 014101)."""

    def _relaxed(self, velocities: Vector, decay: float, generator: np.random.Generator) -> Vector:
        kinetic = self._nuclei.kinetic_energy(velocities)
        if not kinetic > 0:
            return velocities
        share = (1 - decay) * self._thermal_energy / (2 * kinetic)
        along = math.sqrt(decay) + math.sqrt(share) * generator.normal()
        return velocities * math.sqrt(along**2 + share * generator.chisquare(self._nuclei.freedom - 1))
