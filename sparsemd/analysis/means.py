"""Means of columns over stretches of steps, read in bounded memory. The pressure of a small box needs them."""

from __future__ import annotations

import math

import numpy as np

from .drift import BLOCK, blocks
from .source import Source


def block_means(reader: Source, name: str, rows: range, count: int) -> np.ndarray:
    """Over up to `count` stretches of these rows, whose lengths differ by one at most."""
    count = min(count, len(rows))
    sums, sizes = np.zeros((2, count))
    for start, stop in blocks(len(rows), BLOCK):
        stretch = np.arange(start, stop) * count // len(rows)
        sums += np.bincount(stretch, reader.column(name, rows[0] + start, rows[0] + stop), count)
        sizes += np.bincount(stretch, minlength=count)
    return sums / sizes


def mean(reader: Source, name: str, rows: range) -> float:
    return float(block_means(reader, name, rows, 1)[0]) if rows else math.nan


def value(reader: Source, name: str, row: int) -> float:
    return float(reader.column(name, row, row + 1)[0])
