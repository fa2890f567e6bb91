"""The parts that the settings name, put together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...settings import Settings
from ...units import BOLTZMANN, GIGAPASCAL
from ..state import State
from .cell import CellDynamics, FixedCell, IsotropicPiston
from .nuclei import Nuclei
from .thermostats import Csvr, HeatBath, Langevin, NoThermostat, Thermostat

_BATHS: dict[str, type[HeatBath]] = {"langevin": Langevin, "csvr": Csvr}


@dataclass(frozen=True)
class Ensemble:
    """A step of length `time` is `first_half`, `drift`, new forces and `second_half`."""

    nuclei: Nuclei
    thermostat: Thermostat
    cell: CellDynamics

    def first_half(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        return self.cell.kick(self.thermostat.apply(state, time / 2, generator), time / 2)

    def drift(self, state: State, time: float) -> State:
        return self.cell.drift(state, time)

    def second_half(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        return self.thermostat.apply(self.cell.kick(state, time / 2), time / 2, generator)

    def extra_energy(self, state: State) -> float:
        """The conserved energy less that of the atoms."""
        return self.cell.energy(state) - state.outside_energy

    def pressure(self, state: State, kinetic_energy: float) -> float:
        """GPa; NaN for a cluster."""
        return (2 * kinetic_energy - state.virial()) / (3 * state.structure.volume) / GIGAPASCAL


def make_ensemble(nuclei: Nuclei, settings: Settings) -> Ensemble:
    thermal_energy = BOLTZMANN * (settings.temperature or 0.0)
    cell: CellDynamics = FixedCell(nuclei)
    if settings.pressure is not None:
        cell = IsotropicPiston(nuclei, settings.pressure, settings.barostat_time, thermal_energy)
    if settings.thermostat == "none":
        return Ensemble(nuclei, NoThermostat(), cell)
    return Ensemble(nuclei, _BATHS[settings.thermostat](nuclei, cell, thermal_energy, settings.thermostat_time), cell)
