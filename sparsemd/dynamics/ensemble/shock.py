"""What the shocks share: the state ahead of the front, and the jump conditions of Rankine and Hugoniot.

Energies are free energies at the fixed electronic temperature, which is what the dynamics conserve. The stress of a few
hundred atoms swings by a gigapascal, and under a thermostat their energy swings too. So P₀ and E₀ are means over time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...protocol.stages import Stage
from ...units import GIGAPASCAL
from ..state import Memory, State
from .nuclei import Nuclei
from .part import CellDynamics, Part, Stiffness, pressure_tensor

_AVERAGED = 1000.0  # fs, at most, of the stage before
_LONGEST_WAIT = 250.0  # fs


class Unshocked(NamedTuple):
    volume: float
    energy: float  # potential and kinetic
    pressure: float  # along the axis, eV/Å³

    @classmethod
    def of(cls, state: State) -> Unshocked:
        return cls(*state.memory["shock.unshocked"])

    def compression(self, state: State) -> float:
        """ε = 1 − V/V₀."""
        return 1 - state.structure.volume / self.volume

    def hugoniot_energy(self, state: State, pressure: float) -> float:
        """E₀ + (P + P₀)(V₀ − V)/2."""
        return self.energy + (pressure + self.pressure) * (self.volume - state.structure.volume) / 2

    def columns(self, state: State, pressure: float, rayleigh: float) -> dict[str, float]:
        return {
            "unshocked_pressure": self.pressure / GIGAPASCAL,
            "rayleigh_pressure": rayleigh / GIGAPASCAL,
            "hugoniot_energy": self.hugoniot_energy(state, pressure),
        }


def shock_axis(stage: Stage) -> int:
    return "xyz".index(stage.settings.shock_axis)


def waiting(state: State, stage: Stage, measured: float = 0.0) -> State:
    """The cell is to stand still for the means, of whose time this much is `measured` already."""
    return state.remembering("shock", wait=min(stage.settings.barostat_time / 2, _LONGEST_WAIT) - measured)


def _averaged(state: State, nuclei: Nuclei, time: float) -> State:
    """With the present energy, and the stresses along x, y and z, in their means for this `time`."""
    motion, memory = nuclei.motion(state.velocities), state.memory
    elapsed = memory.get("mean.time", 0.0) + time
    integral = memory.get("mean.integral", 0.0) + time * pressure_tensor(state, motion.tensor).diagonal()
    energy = state.potential_energy + motion.kinetic_energy
    mean = memory.get("mean.energy", energy)
    mean += (energy - mean) * time / elapsed
    return state.remembering("mean", time=elapsed, integral=integral.tolist(), energy=mean)


class MeansAhead(Part):
    """For the shock of the next stage, over this one's second half, or its last picosecond."""

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        stage = self.stage
        if stage.last - state.step >= min((stage.last - stage.first) / 2, _AVERAGED / self.settings.timestep):
            return state
        return _averaged(state, self.nuclei, time)


class ShockMethod(CellDynamics):
    def set_out(self, state: State) -> State:
        """When the wait is over."""
        return state


class Shock(CellDynamics):
    """Holds the cell at V₀, at constant energy, until P₀ and E₀ are known. Then the `method` moves it.

    The memory holds the time that is left of that as `wait`.
    """

    def __init__(self, method: ShockMethod) -> None:
        super().__init__(method.nuclei, method.stage)
        self._method = method

    def begin(self, state: State, earlier: Memory, stiffness: Stiffness) -> State:
        goes_on = earlier.get("shock.name") == self.stage.shock_name
        means_hold = "shock.name" not in earlier and not self.stage.draws_velocities
        if goes_on or means_hold:
            kept = {name: value for name, value in earlier.items() if name.startswith(("shock.", "mean."))}
            state = state.changed(memory={**state.memory, **kept})
        if goes_on:
            return self._method.begin(state, earlier, stiffness)
        state = self._ahead(state.remembering("shock", name=self.stage.shock_name), state.structure.volume)
        state = waiting(self._method.begin(state, {}, stiffness), self.stage, state.memory.get("mean.time", 0.0))
        return state if self._waits(state) else self._method.set_out(state)

    def _ahead(self, state: State, volume: float) -> State:
        """With the means so far as the unshocked state. Before there are any, the present state stands in."""
        memory, axis, motion = state.memory, shock_axis(self.stage), self.nuclei.motion(state.velocities)
        energy = memory.get("mean.energy", state.potential_energy + motion.kinetic_energy)
        if "mean.time" in memory:
            pressure = memory["mean.integral"][axis] / memory["mean.time"]
        else:
            pressure = float(pressure_tensor(state, motion.tensor)[axis, axis])
        return state.remembering("shock", unshocked=[volume, energy, pressure])

    def _waits(self, state: State) -> bool:
        return state.memory.get("shock.wait", 0.0) > 0

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        if not self._waits(state):
            return self._method.apply(state, time, generator)
        new = self._ahead(_averaged(state, self.nuclei, time), Unshocked.of(state).volume)
        new = new.remembering("shock", wait=state.memory["shock.wait"] - time)
        new = new if self._waits(new) else self._method.set_out(new)
        return new.changed(outside_energy=state.outside_energy + (self.energy(new) - self.energy(state)))

    def kick(self, state: State, time: float) -> State:
        return super().kick(state, time) if self._waits(state) else self._method.kick(state, time)

    def drift(self, state: State, time: float) -> State:
        return super().drift(state, time) if self._waits(state) else self._method.drift(state, time)

    def energy(self, state: State) -> float:
        return self._method.energy(state)

    def columns(self, state: State, pressure: np.ndarray) -> dict[str, float]:
        return self._method.columns(state, pressure)
