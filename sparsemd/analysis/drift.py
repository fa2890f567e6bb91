"""The drift of the conserved energy: a least-squares line, fitted in one pass and bounded memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .source import Source

BLOCK = 1 << 18  # rows read at a time


class Drift(NamedTuple):
    """A line through the conserved energy. Slope and rms are NaN with fewer than two steps."""

    slope: float  # meV/atom/ps
    rms: float  # about the line, meV/atom
    span: float  # time covered, ps


def blocks(count: int, size: int = BLOCK) -> Iterator[tuple[int, int]]:
    """(start, stop) of the ranges that tile `count` rows."""
    return ((start, min(start + size, count)) for start in range(0, count, size))


def fit_drift(reader: Source) -> Drift:
    """Fit E(t) = a + slope·t to every step with a finite conserved energy.

    Each block's mean and centred sums of products are merged into the running ones, M += M_b + δδᵀ n n_b / (n + n_b)
    with δ the difference of the means, so that a large constant energy costs no digits.
    """
    count, mean, moments = 0, np.zeros(2), np.zeros((2, 2))
    first = last = np.zeros(2)
    for start, stop in blocks(reader.step_count):
        points = np.array([reader.column(name, start, stop) for name in ("time", "conserved_energy")], float)
        points = points[:, np.isfinite(points).all(axis=0)]
        size = points.shape[1]
        if not size:
            continue
        first, last = first if count else points[:, 0].copy(), points[:, -1].copy()
        points -= first[:, None]
        centre = points.mean(axis=1)
        points -= centre[:, None]
        shift = centre - mean
        moments += points @ points.T + np.outer(shift, shift) * (count * size / (count + size))
        count += size
        mean += shift * (size / count)
    if moments[0, 0] <= 0:
        return Drift(math.nan, math.nan, 0.0)
    slope = moments[0, 1] / moments[0, 0]
    variance = max(moments[1, 1] - slope * moments[0, 1], 0.0) / count
    per_atom = 1e3 / len(reader.numbers)
    return Drift(float(slope * 1e3 * per_atom), math.sqrt(variance) * per_atom, float(last[0] - first[0]) / 1e3)
