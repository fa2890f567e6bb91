"""The constant-stress Hugoniostat of Ravelo et al. (Phys. Rev. B 70, 014103)."""

from __future__ import annotations

import math

import numpy as np

from ...protocol.stages import Stage
from ...units import GIGAPASCAL
from ..state import State
from .nuclei import Nuclei
from .part import pressure_tensor
from .piston import Piston
from .shock import ShockMethod, Unshocked, shock_axis

_DAMPING = 1.5  # the piston's friction over its frequency; at 2 it would no longer overshoot at all


class Hugoniostat(Piston, ShockMethod):
    """A damped piston on one axis, and a thermostat whose target is T + (E_H − E)/(N_dof k).

    That thermostat scales the velocities, and relaxes in `thermostat_time`.
    """

    measure = 0.0  # this piston has no heat to balance those terms

    def __init__(self, nuclei: Nuclei, stage: Stage) -> None:
        super().__init__(nuclei, stage)
        self._axis = shock_axis(stage)
        self.kind, self.moving = "shock", [(self._axis, self._axis)]

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        state, motion = (
            self.damped(state, math.exp(-_DAMPING * self.frequency * time)),
            self.nuclei.motion(state.velocities),
        )
        if not motion.heat > 0:
            return state
        pressure = float(pressure_tensor(state, motion.tensor)[self._axis, self._axis])
        lack = Unshocked.of(state).hugoniot_energy(state, pressure) - state.potential_energy - motion.kinetic_energy
        given = -math.expm1(-time / self.settings.thermostat_time) * max(lack / 2, -motion.heat)
        velocities = self.nuclei.heated(state.velocities, motion, motion.heat + given)
        return state.changed(velocities=velocities, outside_energy=state.outside_energy + given)

    def columns(self, state: State, pressure: np.ndarray) -> dict[str, float]:
        target = self.stage.target("pressure", state.step) * GIGAPASCAL
        return Unshocked.of(state).columns(state, pressure[self._axis, self._axis], target)
