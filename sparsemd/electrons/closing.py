"""Where a gap lets W converge early, one series replaces the remaining levels of the Fermi expansion."""

from __future__ import annotations

import itertools
import math

import ellpack
from ellpack import Matrix, Vector

from ..machine import TILE, Later
from ..noise import uniform
from .schedule import sharpened
from .thresholds import Thresholds

_STATES_IN_A_ROW = 3  # that a row of tiles shares the largest Y among, as a rule. The power method has the last word
_POWER_STEPS = 4  # in Y². They lift one state at Y = 1 above 10⁸ at the closing limit.


def _largest_eigenvalue(square: Matrix) -> Later[float]:
    """Of Y, by the power method. No norm of a row sees a state that is spread over the whole box."""
    before = vector = Vector(uniform(0, square.rows.numbering.own, 1)[:, 0] - 0.5, square.rows.comm)
    for _ in range(_POWER_STEPS):
        before, vector = vector, square @ vector
    first, second = before.dot_later(before), vector.dot_later(vector)
    return lambda: (second() / max(first(), 1e-300)) ** 0.25


def levels_to_close(y: Matrix, thresholds: Thresholds) -> int:
    """The fewest levels before this Y is small enough."""
    size = min(y.row_norm() / TILE**0.5, 0.99)
    return next(levels for levels in itertools.count() if sharpened(size, levels) <= thresholds.closing)


def closed(w: Matrix, y: Matrix, levels_left: int, near: Matrix, thresholds: Thresholds) -> Matrix | None:
    """sign W = W (1 − Y)^-1/2, if the series is short and all states together hold no thermal electrons to speak of."""
    cut, tolerance, size = thresholds.cut("closing", near), thresholds.tolerance, y.row_norm() / _STATES_IN_A_ROW**0.5
    if not (size < thresholds.closing and sharpened(size, levels_left) < tolerance):
        return None
    square = y.multiply(y, symmetric=True, **cut)
    eigenvalue, squares = _largest_eigenvalue(square), y.dot_later(y)
    rest = square.row_norm()
    least = cut["threshold"] ** 0.5  # below, Y² is truncated away
    largest = max((rest / _STATES_IN_A_ROW**0.5) ** 0.5, eigenvalue(), least, 1e-100)
    states = max(1.0, squares() / largest**2)  # as if all had the largest Y
    if largest > thresholds.closing or states * sharpened(largest, levels_left) / 4 > thresholds.count:
        return None
    if not rest:
        return y.multiply(w, scale=0.5, plus=[(1, w)], symmetric=True, **thresholds.cut("sign", near))
    pairs = 1  # of terms after the constant; they are summed by Horner's rule in Y²
    while rest * largest ** (2 * pairs - 1) > tolerance / 2:
        pairs += 1
    c = [math.comb(2 * order, order) / 4**order for order in range(2 * pairs + 1)]

    def looser(pair: int) -> float:
        """The threshold for the sum from this pair on, which is multiplied by Y² once for each pair before."""
        return cut["threshold"] / min(1.0, max(rest, 1e-3)) ** (pair - 1)

    series = ellpack.combine([(c[-1], square), (c[-2], y)], threshold=looser(pairs) / 4)
    for pair in range(pairs - 1, 0, -1):
        terms = [(c[2 * pair], square), (c[2 * pair - 1], y)]
        series = square.multiply(series, plus=terms, symmetric=True, **(cut | {"threshold": looser(pair)}))
    return series.multiply(w, plus=[(1, w)], symmetric=True, **thresholds.cut("sign", near))
