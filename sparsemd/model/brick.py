"""The part of the mesh that a rank's atoms can touch, and its way to the pencils and back."""

from __future__ import annotations

import numpy as np

from ..geometry.cell import heights
from ..geometry.halo import shortest_arc
from ..machine import Numbering, Route
from .ewald import Split
from .fourier import Pencils

_RUNS = (4, 5, 3, 2)  # points along z that travel together; one of these divides the length of any mesh


class Brick:
    """A box of the `shape`, from the `origin` on and across the cell's faces. Atoms may move by the `margin`, in Å."""

    def __init__(self, pencils: Pencils, split: Split, positions: np.ndarray, cell: np.ndarray, margin: float) -> None:
        self.origin: tuple[int, ...] = (0, 0, 0)
        self.shape, self._route, comm = split.shape, None, pencils.points.comm
        if comm.size == 1:
            return
        self._run = run = next(run for run in _RUNS if split.shape[2] % run == 0)
        cell, sizes, steps = split.reduction @ cell, np.array(split.shape), np.array([1, 1, run])
        fractions, spare = positions @ np.linalg.inv(cell) % 1, (margin / heights(cell) * sizes).astype(int) + 1
        start, length = shortest_arc(fractions if len(fractions) else np.zeros((1, 3)))
        low = (np.floor(start * sizes).astype(int) - split.order - spare) // steps * steps
        shape = np.minimum(
            -((low - np.floor((start + length) * sizes).astype(int) - spare - 2) // steps) * steps, sizes
        )
        origin = np.where(shape < sizes, low % sizes, 0)
        self.origin, self.shape = tuple(origin.tolist()), tuple(shape.tolist())

        touched = np.zeros(self.shape, bool)
        touched[tuple((((fractions * sizes).astype(int) - origin) % sizes).T)] = True
        for axis, seeds in enumerate(spare.tolist()):
            centres = touched.copy()
            for shift in range(1 - split.order - seeds, seeds + 1):
                touched |= np.roll(centres, shift, axis)
        runs = np.flatnonzero(touched.reshape(-1, run).any(axis=1))
        points = (np.array(np.unravel_index(run * runs, self.shape)) + origin[:, None]) % sizes[:, None]
        order = np.argsort(numbers := pencils.number(*points) // run)
        self._runs, self._route = runs[order], Route(Numbering(pencils.points.bounds // run, comm), numbers[order])

    def to_pencils(self, brick: np.ndarray) -> np.ndarray:
        """The sum of all ranks' bricks."""
        if self._route is None:
            return brick
        return self._route.give_back(brick.reshape(-1, self._run).take(self._runs, axis=0))

    def from_pencils(self, points: np.ndarray) -> np.ndarray:
        if self._route is None:
            return points.reshape(self.shape)
        brick = np.empty(self.shape)
        brick.reshape(-1, self._run)[self._runs] = self._route.fetch(points.reshape(-1, self._run))
        return brick
