"""The multi-scale shock technique of Reed, Fried and Joannopoulos (Phys. Rev. Lett. 90, 235503).

With the compression ε = 1 − V/V₀, the shock's speed U and the box's mass M and density ρ₀, the cell follows

    ε̈ = ω² (ε − (P − P₀) / (ρ₀ U²)) − ω ε̇ V₀/V

for the cell's mass Q = (ρ₀ U / ω)² and the viscosity η = ρ₀ U² / ω. Here ω is 2π / `barostat_time`. So the shock rises
in the same time in any box, and rings for about one period.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ...protocol.stages import Stage
from ...units import AMU
from ..state import Memory, State
from .limits import CellLost, check_rate
from .nuclei import Motion, Nuclei
from .part import Stiffness, deformed, pressure_tensor
from .shock import ShockMethod, Unshocked, shock_axis, waiting

_LOG = logging.getLogger("sparsemd")
PUSH = 0.03  # ε̇/ω at the start: the compression that the cell would coast to
_COLLAPSED = 0.05  # V/V₀; even a gas of hot molecules stops at twice that
_MOST_TAKEN = 0.25  # of the atoms' heat, at a time


class Msst(ShockMethod):
    """The memory holds ε̇ as `rate`, and as `heat` what the atoms have yet to get of the viscous heat, less the push."""

    def __init__(self, nuclei: Nuclei, stage: Stage) -> None:
        super().__init__(nuclei, stage)
        assert self.settings.shock_speed is not None
        self._axis, self._frequency = shock_axis(stage), 2 * math.pi / self.settings.barostat_time
        self._scale = nuclei.total_mass * (self.settings.shock_speed / 100) ** 2  # M U², from km/s to Å/fs
        self._mass = self._scale / self._frequency**2

    def begin(self, state: State, earlier: Memory, stiffness: Stiffness) -> State:
        if "msst.rate" in earlier:
            return state.remembering("msst", rate=earlier["msst.rate"], heat=earlier["msst.heat"])
        volume = state.structure.volume
        _LOG.info(
            f"The cell's mass is {self._mass * self.nuclei.total_mass / (AMU * volume) ** 2:.4g} amu²/Å⁴, "
            f"and its viscosity {self._mass * self._frequency / (AMU * volume):.4g} amu/(Å fs)."
        )
        return state.remembering("msst", rate=0.0, heat=0.0)

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        """The viscosity, which heats the atoms.

        V₀ is unstable to both sides only if the stress there is P₀. A higher one drives the cell back each time it
        sets out. So a cell that has come back waits, while the mean that gives P₀ goes on.
        """
        motion = self.nuclei.motion(state.velocities)
        compression, old = Unshocked.of(state).compression(state), state.memory["msst.rate"]
        rate = old * math.exp(-self._frequency * time / (1 - compression))
        if compression <= 0 and rate < 0:
            state, rate = waiting(state, self.stage), 0.0
        heat = state.memory["msst.heat"] + self._mass * (old**2 - rate**2) / 2
        given = max(heat, -_MOST_TAKEN * motion.heat) if motion.heat > 0 else 0.0
        state = state.changed(velocities=self.nuclei.heated(state.velocities, motion, motion.heat + given))
        return state.remembering("msst", rate=rate, heat=heat - given)

    def set_out(self, state: State) -> State:
        """A push inwards. The atoms pay for it, and are brought to the energy E₀, from which the Hugoniot starts."""
        rate = PUSH * self._frequency
        lack = Unshocked.of(state).energy - state.potential_energy - self.nuclei.kinetic_energy(state.velocities)
        return state.remembering("msst", rate=rate, heat=lack - self._mass * rate**2 / 2)

    def _rayleigh(self, state: State) -> float:
        """P₀ + ρ₀ U² ε."""
        unshocked = Unshocked.of(state)
        return unshocked.pressure + self._scale / unshocked.volume * unshocked.compression(state)

    def _stretch(self, factor: float) -> np.ndarray:
        return np.diag([factor if axis == self._axis else 1.0 for axis in range(3)])

    def kick(self, state: State, time: float) -> State:
        nuclei, unshocked, axis = self.nuclei, Unshocked.of(state), self._axis

        def push(motion: Motion) -> float:
            excess = float(pressure_tensor(state, motion.tensor)[axis, axis]) - self._rayleigh(state)
            return -time / 2 * unshocked.volume * excess / self._mass

        motion = nuclei.motion(state.velocities)
        rate = state.memory["msst.rate"] + push(motion)
        check_rate(2 * time * rate / (1 - unshocked.compression(state)), self.stage)
        drag = self._stretch(math.exp(time / 2 * rate / (1 - unshocked.compression(state))))
        velocities = nuclei.dragged_around_kick(state.velocities, state.forces, time, motion.drift, drag)
        return state.changed(velocities=velocities).remembering("msst", rate=rate + push(nuclei.motion(velocities)))

    def drift(self, state: State, time: float) -> State:
        length, change = 1 - Unshocked.of(state).compression(state), -time / 2 * state.memory["msst.rate"]
        if not length + 2 * change > _COLLAPSED:
            raise CellLost(
                f"The shock has crushed the cell to {_COLLAPSED:.0%} of its volume. The model's repulsion cannot hold "
                f"it: lower shock_speed from {self.settings.shock_speed:g} km/s, or use a set made for high pressure."
            )
        return deformed(state, self._stretch(1 + change / length), time, self._stretch(1 + change / (length + change)))

    def energy(self, state: State) -> float:
        """Q V̇²/2M − M U² ε²/2 − P₀ (V₀ − V)."""
        unshocked, memory = Unshocked.of(state), state.memory
        work = (self._rayleigh(state) + unshocked.pressure) * (unshocked.volume - state.structure.volume) / 2
        return self._mass * memory["msst.rate"] ** 2 / 2 - work + memory["msst.heat"]

    def columns(self, state: State, pressure: np.ndarray) -> dict[str, float]:
        return Unshocked.of(state).columns(state, pressure[self._axis, self._axis], self._rayleigh(state))
