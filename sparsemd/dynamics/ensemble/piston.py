"""The barostat of Martyna, Tobias and Klein (J. Chem. Phys. 101, 4177): NPT with a thermostat, and else NPH.

The cell moves as ḣ = h G, where G = Σ_k g_k B_k is a sum of the strains B_k that the barostat allows:

    ẋ = v + x G,   v̇ = F/m − v Gᵀ − v Tr G / N_dof,   W_k ġ_k = B_k : (V (P − P_outside) + 2K / N_dof)
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ...geometry.cell import inverse
from ...protocol.stages import Stage
from ...units import BOLTZMANN, GIGAPASCAL
from ..state import Memory, State
from .limits import check_rate
from .nuclei import Motion, Nuclei
from .part import CellDynamics, Stiffness, deformed, exponential, pressure_tensor
from .strain import VOIGT

_LOG = logging.getLogger("sparsemd")
_UNIT = np.eye(3)
_STIFFENING = 4.0  # dB/dP of most condensed matter
_COLDEST = 300.0  # K; a gas is taken to be as stiff as at this temperature at least


def symmetric_strain(row: int, column: int) -> np.ndarray:
    strain = np.zeros((3, 3))
    strain[row, column] = strain[column, row] = 1.0
    return strain


class Piston(CellDynamics):
    """Its masses W_k give the breathing of the cell the period `barostat_time`, by the box's measured stiffness.

    With a thermostat, it has a Langevin bath of its own, whose relaxation time is that period too.
    """

    measure = 1.0  # the weight of the terms in 1/N_dof, which make the volume's distribution exact

    def __init__(self, nuclei: Nuclei, stage: Stage) -> None:
        super().__init__(nuclei, stage)
        self.stochastic = self.settings.thermostat != "none"
        self.frequency = 2 * math.pi / self.settings.barostat_time
        driven = (*(self.settings.strain_rate or ()), *[0.0] * 6)
        self.moving = [VOIGT[k] for k in range(6 if self.settings.barostat == "full" else 3) if not driven[k]]
        self.kind: str = self.settings.barostat if self.settings.barostat != "axes" or not stage.strains else "lateral"

    def strains(self, cell: np.ndarray | None) -> np.ndarray:
        """B_k. Those of `axes` stretch one vector of the cell each, and so keep its angles."""
        assert cell is not None
        if self.kind == "isotropic":
            return _UNIT[None]
        if self.kind == "axes":
            return inverse(cell).T[:, :, None] * cell[:, None, :]
        return np.array([symmetric_strain(*entry) for entry in self.moving])

    def begin(self, state: State, earlier: Memory, stiffness: Stiffness) -> State:
        """A piston that moves what the last stage's did keeps its speed, and at the same pressure its mass too."""
        settings, strains = self.settings, self.strains(state.structure.cell)
        highest = max(one for one in (settings.pressure, settings.pressure_end) if one is not None)
        moves, purpose = f"{self.kind} {self.moving}", f"{highest!r} GPa, {settings.barostat_time!r} fs"
        same = earlier.get("piston.moves") == moves
        rates = earlier["piston.rates"] if same else [0.0] * len(strains)
        if same and earlier.get("piston.purpose") == purpose:
            masses = earlier["piston.masses"]
        else:
            sizes = (((strains + strains.transpose(0, 2, 1)) / 2) ** 2).sum(axis=(1, 2))
            masses = (sizes * self._stiffness(state, highest * GIGAPASCAL, stiffness) / self.frequency**2).tolist()
        return state.remembering("piston", moves=moves, purpose=purpose, rates=rates, masses=masses)

    def _stiffness(self, state: State, target: float, measure: Stiffness) -> float:
        """Against a strain of size 1 along all axes that move, as it will be at the target pressure."""
        axes = np.diag([float((axis, axis) in self.moving) for axis in range(3)])
        strain = axes if axes.any() else symmetric_strain(*self.moving[0])
        strain, volume = strain / np.linalg.norm(strain), state.structure.volume
        motion, swelling = self.nuclei.motion(state.velocities), float(strain.trace()) ** 2
        now = float(np.vdot(pressure_tensor(state, motion.tensor), strain @ strain))
        temperature = max(self.nuclei.temperature(motion.heat), self.settings.temperature or 0.0, _COLDEST)
        found = measure(state, strain) + 5 / 3 * self.nuclei.freedom * BOLTZMANN * temperature
        found += swelling * volume * max(min(now, target), 0.0)
        stiffer = found + swelling * volume * _STIFFENING * max(target - now, 0.0)
        modulus = stiffer / max(swelling, 1) / volume / GIGAPASCAL
        _LOG.info(f"The cell's mass is set for a modulus of {modulus:.3g} GPa.")
        return stiffer * (found / stiffer) ** (1 / _STIFFENING)  # for the smaller volume, by Murnaghan's equation

    def kick(self, state: State, time: float) -> State:
        nuclei, strains = self.nuclei, self.strains(state.structure.cell)
        masses = np.array(state.memory["piston.masses"])
        outside = state.structure.volume * self.stage.target("pressure", state.step) * GIGAPASCAL
        coupling = self.measure / nuclei.freedom

        def push(motion: Motion) -> np.ndarray:
            force = motion.tensor - state.virial() + (2 * coupling * motion.heat - outside) * _UNIT
            return strains.reshape(-1, 9) @ force.ravel() * (time / 2 / masses)

        motion = nuclei.motion(state.velocities)
        rates = state.memory["piston.rates"] + push(motion)
        check_rate(2 * time * abs(rates).max(), self.stage)
        rate = (strains.T @ rates).T
        drag = exponential(-time / 2 * (rate.T + coupling * rate.trace() * _UNIT))
        velocities = nuclei.dragged_around_kick(state.velocities, state.forces, time, motion.drift, drag)
        rates = rates + push(nuclei.motion(velocities))
        return state.changed(velocities=velocities).remembering("piston", rates=rates.tolist())

    def drift(self, state: State, time: float) -> State:
        growth = exponential(time / 2 * (self.strains(state.structure.cell).T @ state.memory["piston.rates"]).T)
        new = deformed(state, growth, time, growth)
        work = -self.stage.target("pressure", state.step) * GIGAPASCAL * (new.structure.volume - state.structure.volume)
        return new.changed(outside_energy=state.outside_energy + work)

    def apply(self, state: State, time: float, generator: np.random.Generator | None) -> State:
        if not self.stochastic:
            return state
        assert generator is not None
        decay, masses = math.exp(-time / self.settings.barostat_time), np.array(state.memory["piston.masses"])
        variances = (1 - decay**2) * BOLTZMANN * self.stage.target("temperature", state.step) / masses
        return self.damped(state, decay, np.sqrt(variances) * generator.normal(size=len(masses)))

    def damped(self, state: State, decay: float, noise: np.ndarray | float = 0.0) -> State:
        new = state.remembering("piston", rates=(decay * np.array(state.memory["piston.rates"]) + noise).tolist())
        return new.changed(outside_energy=state.outside_energy + (self.energy(new) - self.energy(state)))

    def energy(self, state: State) -> float:
        return float(np.square(state.memory["piston.rates"]) @ state.memory["piston.masses"]) / 2
