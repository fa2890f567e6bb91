"""Mean squared displacements by element, and the diffusion constants that follow from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..dynamics.ensemble.constraints import make_constraint
from ..geometry.cell import inverse
from .estimates import Estimate, mean_of
from .plots import Curves
from .sampling import elements, freedoms, sample_atoms
from .source import Source

_FEWEST_FRAMES, _MOST_FRAMES, _MOST_ATOMS, _LAGS, _GROUPS = 16, 400, 2_000, 50, 8
EXPONENTS = (0.7, 1.3)  # of the time, between which the motion counts as diffusion
_UNIT = 1e-4  # cm²/s in one Å²/ps
# A shear γ between two frames adds the share γ²/36 to a squared displacement.
_SMALL_STRAIN = 0.1  # across which frames may be skipped
LARGEST_STRAIN = 1.0  # beyond which a path is not known


@dataclass(frozen=True)
class Diffusion:
    curves: Curves  # Å² against the lag in ps
    exponents: dict[str, float]
    constants: dict[str, Estimate]  # cm²/s


def _strain(old: np.ndarray, new: np.ndarray) -> float:
    return float(np.abs(inverse(old) @ new - np.eye(3)).max())


def _paths(reader: Source, frames: Sequence[int], stride: int, atoms: np.ndarray) -> np.ndarray:
    """(frames[::stride], atoms, 3): the way ∫ ds h that each has gone, for its fractional position s in the cell h.

    So an atom that the flow of a changing cell carries along has not moved. Nor is a drift of the whole box a motion.
    """
    weights = reader.masses / reader.masses.sum()
    drifting = make_constraint(reader.fixed).translations

    def place(index: int) -> tuple[np.ndarray, np.ndarray]:
        positions, cell = reader.frame_part(index, "positions"), reader.frame_part(index, "cell")
        return (positions[atoms] - weights @ positions @ drifting) @ inverse(cell), cell

    paths = np.zeros((len(frames[::stride]), len(atoms), 3))
    start = place(frames[0])
    for row in range(1, len(paths)):
        end = place(frames[row * stride])
        skipped = frames[(row - 1) * stride + 1 : row * stride]
        between = map(place, skipped) if _strain(start[1], end[1]) > _SMALL_STRAIN else ()
        paths[row] = paths[row - 1]
        for (old, old_cell), (new, new_cell) in itertools.pairwise(itertools.chain([start], between, [end])):
            is_known = _strain(old_cell, new_cell) <= LARGEST_STRAIN
            paths[row] += (new - old) @ (old_cell + new_cell) / 2 if is_known else math.nan
        start = end
    return paths


def _mean_over_molecules(values: np.ndarray, roots: np.ndarray) -> Estimate:
    """The atoms of a molecule move together. So the interval is from the scatter between groups of whole molecules."""
    molecules = np.unique(roots, return_inverse=True)[1]
    groups = molecules % _GROUPS
    mean = float(values.mean())
    sums = np.bincount(groups, values - mean)
    return mean_of(mean + sums * len(sums) / len(values))


def read_diffusion(reader: Source, frames: Sequence[int], roots: np.ndarray | None = None) -> Diffusion | None:
    """⟨|r(t₀ + t) − r(t₀)|²⟩ = a + 2 d D t, over all t₀, for t from a tenth to a half of the span.

    An atom may move in d directions, and fixed ones are left out. `roots` tells the molecules apart; by default each
    atom is one. None without a cell, or with too few frames.
    """
    freedom = freedoms(reader)
    free = np.flatnonzero(freedom)
    if not reader.periodic or len(frames) < _FEWEST_FRAMES or not len(free):
        return None
    symbols, kinds = elements(reader.numbers[free])
    sample = sample_atoms(kinds, _MOST_ATOMS, np.random.default_rng(0))
    atoms, kinds = free[sample], kinds[sample]
    roots = atoms if roots is None else roots[atoms]
    stride = math.ceil(len(frames) / _MOST_FRAMES)
    paths = _paths(reader, frames, stride, atoms)
    times = np.array([reader.frame_time(index) / 1e3 for index in frames[::stride]])
    shifts = np.unique(np.linspace(1, len(times) // 2, _LAGS).round().astype(int))
    lags = np.array([(times[shift:] - times[:-shift]).mean() for shift in shifts])
    squares = np.array([((paths[shift:] - paths[:-shift]) ** 2).mean(axis=0).sum(axis=1) for shift in shifts])
    late, curves, exponents, constants = lags >= lags[-1] / 5, {}, {}, {}
    for kind, symbol in enumerate(symbols):
        chosen = kinds == kind
        own = squares[:, chosen]
        curves[symbol], exponents[symbol], constants[symbol] = own.mean(axis=1), math.nan, Estimate()
        if np.isfinite(own).all() and (curves[symbol] > 1e-12).all():
            exponents[symbol] = float(np.polyfit(np.log(lags[late]), np.log(curves[symbol][late]), 1)[0])
        if EXPONENTS[0] <= exponents[symbol] <= EXPONENTS[1]:
            slopes = np.polyfit(lags[late], own[late], 1)[0] * _UNIT / (2 * freedom[atoms[chosen]])
            constants[symbol] = _mean_over_molecules(slopes, roots[chosen])
    return Diffusion(Curves(lags, curves).only(*symbols), exponents, constants)
