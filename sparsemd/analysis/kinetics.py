"""How fast a run's reactant goes, when the run explodes, and the activation energy that several runs give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import units

from .chemistry.rates import FEWEST_EVENTS
from .chemistry.reading import Chemistry
from .course import Passed, smoothed
from .estimates import NORMAL, Estimate, mean_of
from .plots import Curves
from .source import Source

KCAL_PER_MOLE = units.mol / units.kcal  # in one eV
_EXPLOSION = 1.2  # times the lowest temperature
_STEADY = 0.1  # the share by which the temperature may change while rates are taken


@dataclass(frozen=True)
class Decay:
    """Of the species that holds the most atoms at the start, whatever charge it takes, and without frozen molecules.

    Times are ps since the span of the rates began.
    """

    reactant: int | None = None
    lost: int = 0  # molecules, net, until half are gone
    exposure: float = 0.0  # ∫ n dt until then, ps
    temperature: float = math.nan  # K: the mean until then,
    span_temperature: float = math.nan  # and over the whole span
    is_steady: bool = True  # whether the temperature stayed within a tenth
    half_time: float = math.nan
    explosion_time: float = math.nan
    induction_temperature: float = math.nan  # over the first half of that time


def timed_span(stages: Sequence[Passed], skip: float) -> tuple[float, float]:
    """ps between which rates are taken: from `skip` on, or else the last stage that holds one state."""
    if skip or not stages:
        return skip, math.inf
    chosen = next((one for one in stages[::-1] if one.stage.is_steady), stages[-1])
    return chosen.start, chosen.end


def _mean_until(warmth: Curves, time: float) -> float:
    return float(warmth.columns["temperature"][: max(1, np.searchsorted(warmth.x, time))].mean())


def _explosion(warmth: Curves) -> float:
    """When the temperature passes the middle between its lowest and its last value, for good."""
    values = warmth.columns["temperature"]
    width = max(1, len(values) // 10)
    means = np.convolve(values, np.ones(width) / width, "valid")
    if not means[-1] > _EXPLOSION * means.min():
        return math.nan
    middle, times = (means.min() + means[-1]) / 2, np.convolve(warmth.x, np.ones(width) / width, "valid")
    last = np.flatnonzero(means < middle)[-1]
    return float(np.interp(middle, means[last : last + 2], times[last : last + 2]))


def read_decay(reader: Source, stages: Sequence[Passed], chemistry: Chemistry) -> Decay:
    (start, end), census = chemistry.timed, chemistry.census
    inside = [one for one in stages if one.end > start and one.start < end and one.rows]
    if not inside or end <= start:
        return Decay()
    first, last = (_row_at(one, time) for one, time in ((inside[0], start), (inside[-1], end)))
    warmth = smoothed(reader, range(first, last + 1), "temperature")
    thirds = [part.mean() for part in np.array_split(warmth.columns["temperature"], min(3, len(warmth.x)))]
    mean = _mean_until(warmth, math.inf)
    steady = bool(np.ptp(thirds) <= _STEADY * mean)
    movable = census.first - census.frozen
    reactant = max(movable, key=lambda place: movable[place] * len(census.catalogue[place].numbers), default=None)
    if reactant is None or not len(census.catalogue[reactant].numbers):  # a class does not decay
        return Decay(span_temperature=mean, is_steady=steady)
    kept = (chemistry.times >= start * (1 - 1e-12)) & (chemistry.times <= end * (1 + 1e-12))
    times = chemistry.times[kept]
    counts = chemistry.graph_course(reactant)[kept] - census.frozen[reactant]
    if len(counts) < 2 or counts[0] <= 0:
        return Decay(span_temperature=mean, is_steady=steady)
    halved = np.flatnonzero(counts <= counts[0] / 2)
    stop = halved[0] if len(halved) else len(counts) - 1
    isolated = all(one.stage.settings.thermostat == "none" and not one.stage.cell_mover for one in inside)
    explosion = _explosion(warmth) - start if isolated and len(halved) else math.nan
    return Decay(
        reactant=reactant,
        lost=int(counts[0] - counts[stop]),
        exposure=float(np.diff(times[: stop + 1]) @ (counts[:stop] + counts[1 : stop + 1]) / 2),
        temperature=_mean_until(warmth, times[stop]),
        span_temperature=mean,
        is_steady=steady,
        half_time=float(times[stop - 1 : stop + 1].mean() - start) if len(halved) else math.nan,
        explosion_time=explosion,
        induction_temperature=_mean_until(warmth, start + explosion / 2) if explosion > 0 else math.nan,
    )


def _row_at(passed: Passed, time: float) -> int:
    steps = round((time - passed.start) * 1e3 / passed.stage.settings.timestep)
    return min(passed.stage.first + max(steps, 0), passed.rows[-1])


@dataclass(frozen=True)
class Point:
    """A rate constant at one temperature."""

    temperature: float
    rate: Estimate

    @property
    def error(self) -> float:
        """The standard error of ln k."""
        return math.log(self.rate.high / self.rate.low) / (2 * NORMAL)


def _point(temperature: float, rate: float, error: float) -> Point:
    return Point(temperature, Estimate(rate, rate * math.exp(-NORMAL * error), rate * math.exp(NORMAL * error)))


def decay_rate(decays: Sequence[Decay]) -> Point | None:
    """First order, in 1/s: all that the replicas lost, over all their ∫ n dt.

    Its error is that of independent decays, or the scatter between the replicas if that is larger.
    """
    lost, exposure, warmth = np.array([(one.lost, one.exposure, one.temperature) for one in decays]).reshape(-1, 3).T
    if lost.sum() < FEWEST_EVENTS:
        return None
    rate, count = lost.sum() / exposure.sum(), len(lost)
    scatter = ((lost - rate * exposure) ** 2).sum() * count / (count - 1) if count > 1 else 0
    temperature = float(np.nansum(warmth * exposure) / exposure.sum())
    return _point(temperature, float(rate * 1e12), math.sqrt(max(lost.sum(), scatter)) / lost.sum())


def explosion_rate(decays: Sequence[Decay]) -> Point | None:
    """The inverse of the mean time to explosion, in 1/s, if several replicas have all exploded."""
    time = mean_of([one.explosion_time for one in decays])
    if not time.margin > 0:
        return None
    temperature = float(np.mean([one.induction_temperature for one in decays]))
    return _point(temperature, 1e12 / time.value, time.margin / NORMAL / time.value)


@dataclass(frozen=True)
class Arrhenius:
    """k = A exp(−E / k_B T)."""

    points: list[Point]
    energy: Estimate  # eV
    log_prefactor: Estimate  # to base 10, in the unit of the rates
    misfit: float  # χ² per degree of freedom; NaN with two points

    def rate(self, temperatures: np.ndarray) -> np.ndarray:
        return 10 ** (self.log_prefactor.value - self.energy.value / (units.kB * temperatures) / math.log(10))


def arrhenius(candidates: Sequence[Point | None]) -> Arrhenius | None:
    """Weighted least squares of ln k against 1/T. Points that scatter more than their errors widen the intervals."""
    points = [one for one in candidates if one and one.rate.value > 0 and one.temperature > 0]
    if len({one.temperature for one in points}) < 2:
        return None
    errors = np.array([one.error for one in points])
    design = np.array([(1, -1 / (units.kB * one.temperature)) for one in points]) / errors[:, None]
    wanted, solver = np.log([one.rate.value for one in points]) / errors, np.linalg.pinv(design)
    fitted, freedom = solver @ wanted, len(points) - 2
    misfit = float(((design @ fitted - wanted) ** 2).sum() / freedom) if freedom else math.nan
    margins = NORMAL * np.sqrt((solver**2).sum(axis=1) * np.fmax(misfit, 1))
    prefactor, energy = (fitted[:, None] + margins[:, None] * (0, -1, 1)) / [[math.log(10)], [1]]
    return Arrhenius(points, Estimate(*energy.tolist()), Estimate(*prefactor.tolist()), misfit)
