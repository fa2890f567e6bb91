"""The parts that a stage's settings name, put together."""

from __future__ import annotations

import numpy as np

from ...protocol.stages import Stage
from ...units import GIGAPASCAL
from ..records import PRESSURES
from ..state import State
from .hugoniostat import Hugoniostat
from .limits import within_limits
from .msst import Msst
from .nuclei import Nuclei
from .part import CellDynamics, Part, Stiffness, pressure_tensor
from .piston import Piston
from .shock import MeansAhead, Shock, ShockMethod
from .strain import Strained
from .thermostats import Csvr, Langevin

_THERMOSTATS: dict[str, type[Part]] = {"langevin": Langevin, "csvr": Csvr}
_SHOCKS: dict[str, type[ShockMethod]] = {"msst": Msst, "hugoniostat": Hugoniostat}


class Ensemble:
    """A step of length `time` is `first_half`, `drift`, new forces and `second_half`."""

    def __init__(self, nuclei: Nuclei, stage: Stage) -> None:
        settings = stage.settings
        self.nuclei, self._stage = nuclei, stage
        if settings.shock != "none":
            cell: CellDynamics = Shock(_SHOCKS[settings.shock](nuclei, stage))
        else:
            cell = (CellDynamics if settings.pressure is None else Piston)(nuclei, stage)
        self._cell = Strained(cell) if stage.strains else cell
        self._parts = [_THERMOSTATS[settings.thermostat](nuclei, stage)] if settings.thermostat != "none" else []
        self._parts.append(self._cell)
        if stage.before_shock and stage.is_steady and settings.shock == "none":
            self._parts.append(MeansAhead(nuclei, stage))
        self.stochastic = any(part.stochastic for part in self._parts)

    def begin(self, state: State, held: float, stiffness: Stiffness) -> State:
        """Start the stage. What the parts of the one before `held` of the energy goes outside."""
        earlier, state = state.memory, state.changed(memory={})
        for part in self._parts:
            state = part.begin(state, earlier, stiffness)
        return state.changed(outside_energy=state.outside_energy + (self.energy(state) - held))

    def _applied(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        for part in self._parts:
            state = part.apply(state, time, generator)
        return state

    def first_half(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        return self._cell.kick(self._applied(state, time / 2, generator), time / 2)

    def drift(self, state: State, time: float) -> State:
        after = self._cell.drift(state, time)
        return within_limits(state, after, self._stage, self.nuclei.atoms) if self._stage.cell_mover else after

    def second_half(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        return self._applied(self._cell.kick(state, time / 2), time / 2, generator)

    def energy(self, state: State) -> float:
        """What the parts hold."""
        return sum(part.energy(state) for part in self._parts)

    def columns(self, state: State) -> dict[str, float]:
        """What a step's row says of the nuclei and the cell."""
        extra = self.nuclei.comm.max_later(self.energy(state) - state.outside_energy)  # the guard must see one number
        motion = self.nuclei.motion(state.velocities)
        pressure, total = pressure_tensor(state, motion.tensor), state.potential_energy + motion.kinetic_energy
        entries = (pressure / GIGAPASCAL).ravel().tolist()
        row = {
            "potential_energy": state.potential_energy,
            "kinetic_energy": motion.kinetic_energy,
            "total_energy": total,
            "conserved_energy": total + extra(),
            "temperature": self.nuclei.temperature(motion.heat),
            "pressure": sum(entries[::4]) / 3,
            "volume": state.structure.volume,
            **{name: entries[entry] for name, entry in zip(PRESSURES, (0, 4, 8, 5, 2, 1), strict=True)},
        }
        for part in self._parts:
            row |= part.columns(state, pressure)
        return row
