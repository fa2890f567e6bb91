"""Where a gap lets W converge early, one series replaces the remaining levels of the Fermi expansion."""

from __future__ import annotations

import math

import numpy as np

import ellpack
from ellpack import Matrix

from .thresholds import Thresholds

_POWER_STEPS = 4  # in Y². They lift one state at Y = 1 above 10⁸ at the closing limit.


def _largest_eigenvalue(square: Matrix) -> float:
    """Of Y, by the power method. No norm of a row sees a state that is spread over the whole box."""
    vector, growth = np.random.default_rng(0).random(square.shape[0]) - 0.5, 0.0
    for _ in range(_POWER_STEPS):
        vector = square @ (vector / max(float(np.linalg.norm(vector)), 1e-300))
        growth = float(np.linalg.norm(vector))
    return growth**0.5


def _final_y(y: float, levels_left: int) -> float:
    """What the remaining levels would leave of one state's Y: four times its thermal electrons or holes."""
    for _ in range(levels_left):
        y = (y / (2 - y)) ** 2
    return y


def closed(w: Matrix, y: Matrix, levels_left: int, thresholds: Thresholds) -> Matrix | None:
    """sign W = W (1 − Y)^-1/2, if the series is short and all states together hold no thermal electrons to speak of."""
    threshold, tolerance, size = thresholds.final, thresholds.tolerance, y.row_norm()
    if not (size < thresholds.closing and _final_y(size, levels_left) < tolerance):
        return None
    square = y.multiply(y, symmetric=True, threshold=threshold)
    rest = square.row_norm()
    largest = max(rest**0.5, _largest_eigenvalue(square), threshold**0.5)  # below the last, Y² is truncated away
    states = max(1.0, y.dot(y) / largest**2)  # as if all had the largest Y
    if largest > thresholds.closing or states * _final_y(largest, levels_left) / 4 > thresholds.count:
        return None
    pairs = 1  # of terms after the constant and Y; they are summed by Horner's rule in Y²
    while rest * largest ** (2 * pairs - 1) > tolerance / 2:
        pairs += 1
    c = [math.comb(2 * order, order) / 4**order for order in range(2 * pairs + 1)]
    series = ellpack.combine([(c[-1], square), (c[-2], y)], threshold=threshold / max(rest, 1e-3) ** (pairs > 1))
    for pair in range(pairs - 1, 0, -1):
        terms = [(c[2 * pair], square), (c[2 * pair - 1], y)]
        series = square.multiply(series, plus=terms, symmetric=True, threshold=threshold)
    return series.multiply(w, plus=[(1, w)], symmetric=True, threshold=threshold)
