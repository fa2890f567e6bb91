"""A k-d tree whose leaves follow each other through space, so that any run of them is one compact region.

Each node is entered at one corner and left at another, as in Hilbert's curve; a corner has one bit for each axis. The
top of the tree is made by all ranks together, down to blocks, and each block's part by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ellpack import Communicator

from ..machine import TILE, compiled

_LARGEST_BLOCK = 512 * TILE  # orbitals
_BINS = 32  # in each of the two rounds that find a median
_STEERED_FROM, _PREFERENCE = 48, 1.3  # among so many points, a cut that keeps the curve whole may be so much shorter


class Blocks(NamedTuple):
    """The leaves of the top of the tree, in their order."""

    of_points: np.ndarray  # the block of each of this rank's
    starts: np.ndarray  # the weight before each block, and then that of all
    corners: np.ndarray  # (blocks, 2): entry and exit


@compiled
def _cut(entry: int, leave: int, extents: np.ndarray, preference: float) -> tuple[int, int]:
    """The axis across which to cut a node, and the corner at which its first half is left."""
    free, axis, best = entry ^ leave, 0, -1.0
    for one in range(3):
        length = extents[one] * (preference if free >> one & 1 else 1.0)
        if length > best:
            axis, best = one, length
    longer, shorter = (axis + 1) % 3, (axis + 2) % 3
    if extents[shorter] > extents[longer]:
        longer, shorter = shorter, longer
    # Both halves are to be crossed along the axis that they will be cut across, or else along the third.
    third = (free >> longer & 1) & ~(free >> shorter & 1)
    return axis, entry ^ (1 << axis | 1 << longer | third << shorter)


def top_of_tree(points: np.ndarray, weights: np.ndarray, comm: Communicator) -> Blocks:
    """All ranks' points, halved by their whole-numbered weights. Any sharing of the points gives the same blocks."""
    node, corners = np.zeros(len(points), np.int64), np.array([[0, 7]])
    while True:
        count = len(corners)
        totals = comm.sum(np.bincount(node, weights, count).astype(np.int64))
        if not (large := totals > _LARGEST_BLOCK).any():
            return Blocks(node, np.append(0, np.cumsum(totals)), corners)
        ends = np.full((6, count), -np.inf)
        for end, values in zip(ends, (*points.T, *-points.T), strict=True):
            np.maximum.at(end, node, values)
        highs, lows = np.split(comm.max(ends).T, 2, axis=1)
        lows, extents = -lows, np.ascontiguousarray(highs + lows)
        axes, middles = np.array([_cut(*corners[one], extents[one], _PREFERENCE) for one in range(count)]).T
        along = (points[range(len(node)), axes[node]] - lows[node, axes[node]]) / (extents[node, axes[node]] + 1e-300)
        upper = _beyond_median(np.minimum(along * _BINS**2, _BINS**2 - 1).astype(np.int64), node, weights, totals, comm)
        firsts = np.cumsum(1 + large) - (1 + large)
        node = firsts[node] + (large[node] & (upper != (corners[:, 0] >> axes & 1)[node]))
        corners = corners.repeat(1 + large, axis=0)
        corners[firsts[large], 1], corners[firsts[large] + 1, 0] = middles[large], (middles ^ 1 << axes)[large]


def _beyond_median(
    keys: np.ndarray, node: np.ndarray, weights: np.ndarray, totals: np.ndarray, comm: Communicator
) -> np.ndarray:
    """Whether each point's key is in the upper half of its node's weight. Neither half is empty."""

    def below(bins: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        found = np.bincount(_BINS * node + bins, weights * chosen, _BINS * len(totals)).astype(np.int64)
        return np.pad(np.cumsum(comm.sum(found).reshape(-1, _BINS), axis=1), ((0, 0), (1, 0)))

    coarse = below(keys // _BINS, keys >= 0)
    middle = (2 * coarse[:, 1:] < totals[:, None]).sum(axis=1)
    fine = below(keys % _BINS, keys // _BINS == middle[node]) + coarse[range(len(totals)), middle, None]
    return keys >= np.clip(_BINS * middle + abs(2 * fine - totals[:, None]).argmin(axis=1), 1, _BINS**2 - 1)[node]


@compiled
def _select(order: np.ndarray, keys: np.ndarray, low: int, high: int, rank: int) -> None:
    """Hoare's selection: rearrange order[low:high] so that no key before place `rank` exceeds one from there on."""
    high -= 1
    while low < high:
        pivot, left, right = keys[order[rank]], low, high
        while left <= right:
            while keys[order[left]] < pivot:
                left += 1
            while keys[order[right]] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right


@compiled
def tree_order(centres: np.ndarray, sizes: np.ndarray, before: int, entry: int, leave: int) -> np.ndarray:
    """Halve the points again and again across their longest extent, on a tile border if one is near the middle.

    Each point has so many orbitals, and so many come `before` the first.
    """
    order, keys, extents = np.arange(len(sizes)), np.empty(len(sizes)), np.empty(3)
    pending = [(0, len(sizes), before, entry, leave)]
    while pending:
        low, high, offset, entry, leave = pending.pop()
        if high - low < 2:
            continue
        for axis in range(3):
            least = most = centres[order[low], axis]
            for place in range(low, high):
                least, most = min(least, centres[order[place], axis]), max(most, centres[order[place], axis])
            extents[axis] = most - least
        axis, corner = _cut(entry, leave, extents, _PREFERENCE if high - low > _STEERED_FROM else 1.0)
        for place in range(low, high):
            keys[order[place]] = centres[order[place], axis] * (1 - 2 * (entry >> axis & 1))
        middle, reach = (low + high) // 2, min(TILE // 2, (high - low) // 4)
        _select(order, keys, low, high, middle - reach)
        border = offset
        for place in range(low, middle - reach):
            border += sizes[order[place]]
        _select(order, keys, middle - reach, high, middle + reach)
        cut, cut_border, best = middle, border, 4 * TILE
        for place in range(middle - reach, middle + reach + 1):
            _select(order, keys, place, middle + reach + 1, place)
            penalty = abs(place - middle) + (TILE if border % TILE else 0)
            if penalty < best:
                cut, cut_border, best = place, border, penalty
            border += sizes[order[place]]
        pending.append((low, cut, offset, entry, corner))
        pending.append((cut, high, cut_border, corner ^ 1 << axis, leave))
    return order
