"""The random numbers of a run, and the velocities that it starts with."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from ellpack import Communicator, Vector

from .ensemble.constraints import Constraint
from .ensemble.nuclei import Nuclei

_RESOLUTION = 0.01  # Å, far above what rounding in a file or on other ranks does to a position


def salt_of(positions: np.ndarray) -> int:
    return zlib.crc32(np.floor(positions / _RESOLUTION + 0.3819).astype("<i8").tobytes())


@dataclass(frozen=True)
class Noise:
    """The random numbers of a step follow from the seed, the step, and a `salt` made of the run's first positions.

    So a run that goes on from another's end with the same seed gets numbers of its own.
    """

    seed: int
    salt: int | None

    def at(self, step: int, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, step, *(() if self.salt is None else (self.salt,)), *purpose])


def initial_velocities(
    masses: np.ndarray, temperature: float, generator: np.random.Generator, constraint: Constraint | None = None
) -> np.ndarray:
    """Maxwell's for the whole input, scaled to the exact temperature."""
    nuclei = Nuclei(masses, np.arange(len(masses)), Communicator(), constraint or Constraint())
    return nuclei.at_temperature(nuclei.maxwell(1.0, generator.normal(size=(len(masses), 3))), temperature).local


def new_velocities(nuclei: Nuclei, temperature: float, generator: np.random.Generator) -> Vector:
    """The same for atoms that are divided among the ranks."""
    return nuclei.at_temperature(nuclei.thermal_velocities(1.0, generator), temperature)


def redrawn(nuclei: Nuclei, velocities: Vector, generator: np.random.Generator) -> Vector:
    """New velocities with the temperature and the total momentum of these."""
    motion = nuclei.motion(velocities)
    return new_velocities(nuclei, nuclei.temperature(motion.heat), generator) + motion.drift
