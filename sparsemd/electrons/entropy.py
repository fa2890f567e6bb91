"""The electrons' entropy without eigenvalues, from Y = 1 − W² at the last levels of the Fermi expansion."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ellpack import Matrix

ENTROPY_LEVELS = 3  # more fit better, but with coefficients that amplify the truncation


@functools.cache
def _coefficients() -> np.ndarray:
    """The least-squares fit of one state's entropy to Y_a and Y_a Y_b of the last levels."""
    x = np.linspace(0, 30, 1201)  # β (ε − μ)
    ys = [np.cosh(x / 2 ** (ENTROPY_LEVELS - level)) ** -2.0 for level in range(ENTROPY_LEVELS)]
    features = ys + [a * b for a, b in itertools.combinations_with_replacement(ys, 2)]
    return np.linalg.lstsq(np.transpose(features), np.log1p(np.exp(-x)) + x / (1 + np.exp(x)), rcond=None)[0]


def entropy(ys: list[Matrix]) -> float:
    """In units of k, for one electron a state. `ys` are the last ENTROPY_LEVELS, that of the final W included."""
    traces = [y.trace() for y in ys] + [a.dot(b) for a, b in itertools.combinations_with_replacement(ys, 2)]
    return float(_coefficients() @ traces)
