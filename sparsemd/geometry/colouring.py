"""Graphs whose vertices are the atoms of a halo. Results do not depend on how the ranks share the atoms."""

from __future__ import annotations

import numpy as np

from ellpack import Communicator

from ..machine import compiled
from .halo import Halo


@compiled
def _colour(starts: np.ndarray, earlier: np.ndarray, atoms: np.ndarray, order: np.ndarray, colours: np.ndarray) -> int:
    """Colour each of the atoms, in this order, whose earlier neighbours have colours. Returns how many must wait."""
    taken_by, waiting = np.full(len(colours) + 2 + (colours.max() if len(colours) else 0), -1, np.int64), 0
    for index in order:
        atom, ready = atoms[index], True
        if colours[atom] >= 0:
            continue
        for other in earlier[starts[index] : starts[index + 1]]:
            ready &= colours[other] >= 0
            taken_by[colours[other]] = atom
        waiting += not ready
        colours[atom] = 0 if ready else -1
        while ready and taken_by[colours[atom]] == atom:
            colours[atom] += 1
    return waiting


def greedy_colours(
    halo: Halo, atoms: np.ndarray, pairs: tuple[np.ndarray, np.ndarray], turns: np.ndarray, comm: Communicator
) -> np.ndarray:
    """Each atom in its turn takes the first colour that no neighbour has (Jones and Plassmann, 1993); −1 for the rest.

    `atoms` are the own ones that take part, ascending, and `pairs` their neighbours, in that order.
    """
    first, second = (one[turns[pairs[1]] < turns[pairs[0]]] for one in pairs)
    starts, order = np.append(np.searchsorted(first, atoms), len(first)), np.argsort(turns[atoms])
    colours, waiting = np.full(len(turns), -1, np.int64), True
    while waiting:
        waiting = comm.any(_colour(starts, second, atoms, order, colours))
        colours = halo.route.fetch(colours[halo.own])
    return colours


def lowest_connected(halo: Halo, pairs: tuple[np.ndarray, np.ndarray], comm: Communicator) -> np.ndarray:
    """For each own atom, the lowest place of any that a chain of pairs joins it to."""
    labels, changed = halo.places, True
    while changed:
        before, lowest = labels, labels.copy()
        while True:
            np.minimum.at(lowest, pairs[0], labels[pairs[1]])
            if (lowest == labels).all():
                break
            labels = lowest.copy()
        changed = comm.any((labels != before).any())
        labels = halo.route.fetch(labels[halo.own])
    return labels[halo.own]
