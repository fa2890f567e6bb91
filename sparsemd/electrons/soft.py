"""The states near μ, from the last level of the Fermi expansion: their 1 − W², and their entropy."""

from __future__ import annotations

import functools
import itertools

import numpy as np

import ellpack
from ellpack import Matrix, Vector

from .inverse import refined_excess
from .schedule import TRIPLING
from .thresholds import Thresholds

_PLENTY = 0.006  # of 1 − W² for each orbital: then truncation shifts no occupation by more than a few thresholds
_HOTTEST = 0.5  # eV; with a larger kT, what a rough T does to the entropy would show in the energy


@functools.cache
def _entropy_weights(matrices: int) -> np.ndarray:
    """The least-squares fit of one state's entropy to the traces of `SoftStates.entropy`."""
    x = np.linspace(0, 60, 3001)  # β (ε − μ)/2
    early, final = np.cosh(x / 3) ** -2.0, np.cosh(x) ** -2.0
    values = [1 / (1 - TRIPLING.kappa * early) - 1, early, final, early**2, early**4][:matrices]
    features = values[1:3] + [a * b for a, b in itertools.combinations_with_replacement(values, 2)]
    entropy = np.log1p(np.exp(-2 * x)) + 2 * x / (1 + np.exp(2 * x))
    return np.linalg.lstsq(np.transpose(features), entropy, rcond=1e-8)[0]


class SoftStates:
    """From the Y that the last level started with, and its rough T.

    `y` is 1 − W² of the final W, formed as Y ((T − 1)/3)². Truncation reaches that only at second order, so it tells
    the states near μ from noise in a box of any size. `excess` is T − 1. Where such states are `plentiful`, the rough T
    serves, and the count needs no correction: they share its error.
    """

    def __init__(
        self, early: Matrix, inverse: Matrix, near: Matrix, thermal_energy: float, thresholds: Thresholds
    ) -> None:
        self._early, self._thresholds = early, thresholds
        kappa, excess = TRIPLING.kappa, ellpack.combine([(1, inverse)], -1)
        may_be_rough = not thresholds.fine and thermal_energy < _HOTTEST
        self.plentiful = may_be_rough and excess.dot(excess) / 9 > _PLENTY * early.shape[0]
        cut = thresholds.cut("soft", near)
        least = 3 * cut["threshold"]
        if self.plentiful:  # Y shifts the occupations, and skipped terms would make it too small throughout
            cut["threshold"], cut["beyond"], least = thresholds.rough / 10, thresholds.rough, thresholds.rough
        else:
            excess = refined_excess(early, kappa, inverse, thresholds.cut("excess", near))
        right = ellpack.combine([(1 / kappa, excess), (-1, early)], threshold=least)  # Y (T − 1)
        self.excess = excess
        self.y = excess.multiply(right, scale=1 / 9, symmetric=True, **cut).astype(thresholds.dtype)

    def entropy(self) -> Vector:
        """By orbital, in units of k, for one electron a state."""
        matrices = [self.excess, self._early, self.y]
        if self._thresholds.fine:  # the fit is then good to 3e-7, instead of 1.4e-5
            matrices.append(self._early.multiply(self._early, symmetric=True, threshold=self._thresholds.density))
            matrices.append(matrices[-1] @ matrices[-1])
        parts = [self._early.divided_diagonal(), self.y.divided_diagonal()]
        parts += [a.divided_row_dots(b) for a, b in itertools.combinations_with_replacement(matrices, 2)]
        return parts[0].like(_entropy_weights(len(matrices)) @ [part.local for part in parts])
