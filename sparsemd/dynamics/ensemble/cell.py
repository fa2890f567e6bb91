"""The dynamics of the cell, which decide how the nuclei are kicked and drift."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ellpack import Vector

from ...geometry.structure import Structure
from ...units import BOLTZMANN, GIGAPASCAL
from ..state import State
from .nuclei import Nuclei


class CellDynamics(Protocol):
    def kick(self, state: State, time: float) -> State: ...

    def drift(self, state: State, time: float) -> State:
        """Adds the work of the outside pressure to `outside_energy`."""

    def thermalise(self, piston: float, time: float, generator: np.random.Generator) -> tuple[float, float]:
        """The piston after this time in a heat bath, and the heat that it took up."""

    def energy(self, state: State) -> float:
        """The cell's own share of the conserved energy."""


class FixedCell:
    """Plain velocity Verlet, in a cell or without one."""

    def __init__(self, nuclei: Nuclei) -> None:
        self._nuclei = nuclei

    def kick(self, state: State, time: float) -> State:
        return state.changed(velocities=state.velocities + self._nuclei.velocity_change(state.forces, time))

    def drift(self, state: State, time: float) -> State:
        old = state.structure
        return state.changed(structure=Structure(old.numbers, old.positions + time * state.velocities.local, old.cell))

    def thermalise(self, piston: float, time: float, generator: np.random.Generator) -> tuple[float, float]:
        return piston, 0.0

    def energy(self, state: State) -> float:
        return 0.0


class IsotropicPiston:
    """That of Martyna, Tobias and Klein (J. Chem. Phys. 101, 4177). It samples NPT with a thermostat, and else NPH.

    `pressure` is in GPa. `period` is that of the piston, and also the relaxation time of its Langevin thermostat.
    """

    def __init__(self, nuclei: Nuclei, pressure: float, period: float, thermal_energy: float) -> None:
        self._nuclei, self._pressure, self._period, self._thermal_energy = nuclei, pressure, period, thermal_energy
        self._mass = (nuclei.freedom + 3) * max(thermal_energy, 300 * BOLTZMANN) * (period / (2 * math.pi)) ** 2

    def kick(self, state: State, time: float) -> State:
        nuclei = self._nuclei
        coupling, outside = 1 + 3 / nuclei.freedom, 3 * state.structure.volume * self._pressure * GIGAPASCAL

        def push(velocities: Vector) -> float:
            force = 2 * coupling * nuclei.kinetic_energy(velocities) - state.virial() - outside
            return time / 2 * force / self._mass

        piston = state.piston + push(state.velocities)
        drag = math.exp(-coupling * piston * time / 2)
        velocities = drag * (drag * state.velocities + nuclei.velocity_change(state.forces, time))
        return state.changed(velocities=velocities, piston=piston + push(velocities))

    def drift(self, state: State, time: float) -> State:
        mine = np.array([state.piston, math.exp(state.piston * time / 2)])
        old, (piston, growth) = state.structure, self._nuclei.comm.max(mine).tolist()  # alike to the last digit
        assert old.cell is not None
        new = Structure(
            old.numbers, growth * (growth * old.positions + time * state.velocities.local), growth * growth * old.cell
        )
        work = -self._pressure * GIGAPASCAL * (new.volume - old.volume)
        return state.changed(structure=new, piston=piston, outside_energy=state.outside_energy + work)

    def thermalise(self, piston: float, time: float, generator: np.random.Generator) -> tuple[float, float]:
        decay = math.exp(-time / self._period)
        new = decay * piston + math.sqrt((1 - decay**2) * self._thermal_energy / self._mass) * generator.normal()
        return new, self._mass * (new**2 - piston**2) / 2

    def energy(self, state: State) -> float:
        return self._mass * state.piston**2 / 2
