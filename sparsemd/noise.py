"""Random numbers that follow from a key and a count, such as an atom's, and so are the same on whichever rank."""

from __future__ import annotations

import numpy as np

from .machine import compiled


@compiled
def _mixed(x: np.uint64) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014): its output number x."""
    x = (x + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@compiled
def uniform(key: int, counts: np.ndarray, width: int) -> np.ndarray:
    """(counts, width), between 0 and 1, and neither of those."""
    out, start = np.empty((len(counts), width)), _mixed(np.uint64(key))
    for row in range(len(counts)):
        for column in range(width):
            bits = _mixed(_mixed(np.uint64(counts[row] * width + column)) ^ start)
            out[row, column] = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    return out


def normal(key: int, counts: np.ndarray, width: int) -> np.ndarray:
    """(counts, width), by the method of Box and Muller."""
    numbers = uniform(key, counts, 2 * width)
    return np.sqrt(-2 * np.log(numbers[:, :width])) * np.cos(2 * np.pi * numbers[:, width:])
