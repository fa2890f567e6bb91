"""Radial functions as piecewise polynomials of degree 7: eight coefficients, one cache line, to an interval.

On an interval the variable is t = (r − middle) / width, from −1/2 to 1/2, and the constant comes first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

TERMS = 8
_NODES = -0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)  # Chebyshev's
_WIDEST = 0.02  # Å; resolves the steepest repulsive walls to ten digits


def interpolator(nodes: np.ndarray) -> np.ndarray:
    """The matrix M for which `values @ M` are the coefficients of the polynomial through the values at `nodes`."""
    return np.linalg.inv(np.vander(nodes, increasing=True)).T


_FROM_NODES = interpolator(_NODES)


def sample_points(knots: np.ndarray) -> np.ndarray:
    """Where `fit` needs a function's values: (intervals, 8). None lies on a knot."""
    return (knots[1:] + knots[:-1])[:, None] / 2 + np.diff(knots)[:, None] * _NODES


def fit(values: np.ndarray) -> np.ndarray:
    """Coefficients (..., 8) from the values (..., 8) at the sample points."""
    return values @ _FROM_NODES


def fade(value: np.ndarray, slope: np.ndarray, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The quintic in x that starts at 0 with this value, slope and curvature, and ends flat at 1. Zero after that."""
    x = np.clip(x, 0, 1)
    return (1 - x) ** 3 * (value + (3 * value + slope) * x + (6 * value + 3 * slope + curvature / 2) * x * x)


@dataclass(frozen=True)
class Radial:
    """A function of distance that is smooth between its `breaks`, and zero past the last."""

    function: Callable[[np.ndarray], np.ndarray]
    breaks: np.ndarray

    def tabulate(self) -> tuple[np.ndarray, np.ndarray]:
        """Knots from 0 that include the breaks, and the coefficients between them."""
        edges = np.unique(np.append(self.breaks, 0.0))
        pieces = np.ceil(np.diff(edges) / _WIDEST).astype(int)
        knots = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), edges)
        return knots, fit(self.function(sample_points(knots)))
