"""The scalar functions whose composition is tanh: which levels the Fermi expansion takes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

GAIN = 3  # by which each level after the first sharpens the step
_LEAST_LEVELS = 3
_LARGEST_START = 32  # |W₀|, beyond which the first inverse costs more than another level
_LEAST_UNIT = 3.5  # eV, for which W₀ is 1. With less, the first inverse reaches too far
_PADE = 1 / 15  # the a of the first level that is most exact
_TOP = 0.24  # a times the largest u, which that takes to about 0.9: then no state is far from ±1
_GRID = np.geomspace(1e-4, 1, 200)


@dataclass(frozen=True)
class Step:
    """W' = `linear` W + `weight` T W, with T = (1 − κ Y)⁻¹ and Y = 1 − W²."""

    linear: float
    weight: float
    kappa: float

    def __call__(self, w: np.ndarray) -> np.ndarray:
        return self.linear * w + self.weight * w / (1 - self.kappa * (1 - w * w))


TRIPLING = Step(1 / 3, 2 / 3, 3 / 4)  # tanh 3u = (3w + w³)/(1 + 3w²) for w = tanh u


def first_step(largest: float) -> Step:
    """tanh u ≈ u (1 + a u²)/(1 + (a + 1/3) u²), for u up to `largest`."""
    a = min(_PADE, _TOP / largest)
    c = a + 1 / 3
    return Step(a / c, (1 - a / c) / (1 + c), c / (1 + c))


@dataclass(frozen=True)
class Place:
    """One level in the row of them."""

    stage: str  # first, middle or last
    step: Step
    largest: float  # bounds |W| before it
    gain: float  # of the amplifying levels that follow


def places(farthest: float, levels: int, amplifying: int) -> Iterator[Place]:
    """The `levels` for |β (ε − μ)/2| up to `farthest`, of which only the first are `amplifying`."""
    largest = farthest / GAIN ** (levels - 1)
    step = first_step(largest)
    for number, stage in enumerate(("first", *["middle"] * (levels - 2), "last"), 1):
        yield Place(stage, step, largest, GAIN ** max(0, amplifying - number))
        step, largest = TRIPLING, float(step(largest * _GRID).max())


def levels_needed(reach: float, thermal_energy: float, tolerance: float, doublings: int) -> int:
    """The fewest levels for a spectrum within `reach` of μ. More are not safer: each triples the first one's errors.

    They sharpen the step at least as much as so many `doublings`.
    """
    farthest, least_unit = reach / thermal_energy / 2, min(_LEAST_UNIT, reach / 8)

    def enough(levels: int) -> bool:
        gain = GAIN ** (levels - 1)
        if farthest > _LARGEST_START * gain or 2 * thermal_energy * gain < least_unit or 2 * gain < 2**doublings:
            return False
        x = farthest * _GRID ** max(1, np.log10(farthest) / 3)
        w = first_step(farthest / gain)(x / gain)
        for _ in range(levels - 1):
            w = TRIPLING(w)
        return bool(abs(w - np.tanh(x)).max() < max(tolerance / 5, 1e-12))

    return next(filter(enough, itertools.count(_LEAST_LEVELS)))


def sharpened(y: float, levels: int) -> float:
    """What so many triplings leave of one state's Y. At the end that is four times its thermal electrons or holes."""
    for _ in range(levels):
        y = y**3 / (4 - 3 * y) ** 2
    return y


@dataclass
class Depths:
    """All that one expansion leaves for the next. The fields' names are keys of a checkpoint."""

    spared: int = 0  # the levels that a gap has replaced, which loosen the thresholds of those before them
