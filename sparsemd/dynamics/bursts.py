"""Collisions that are too fast for the time step: found atom by atom, and crossed with shorter steps in a patch."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..systems.fragment import Fragment
from ..units import AMU
from .repair import Repair
from .state import State

ALARM = 3  # limits; a step in which an atom errs by as much, unforeseen, is not accepted
_FADING = 0.5  # what is remembered of an atom's error after one step, which bridges a zero of the estimate
_SHARE = 0.25  # of the atoms; for more, shorter steps of the whole box cost less
_SUBSTEPS = (4, 16)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ax,ax->a", vectors, vectors))


class Bursts:
    """The forces of a patch alone are the fast ones of a multiple-time-step method, and the rest are the slow ones.

    See Tuckerman, Berne and Martyna, J. Chem. Phys. 97, 1990. `limit` is in eV.
    """

    def __init__(self, repair: Repair, masses: np.ndarray, limit: float) -> None:
        self._repair, self._masses, self.limit = repair, AMU * masses[:, None], limit

    def measured(self, before: State, after: State, time: float) -> State:
        """`after`, with each atom's error of the energy in this step: |F″| δt² |δx|/12, as in the trapezoidal rule."""
        moves, change = time * _lengths(before.velocities), after.forces - before.forces
        if before.earlier_forces is None:  # F″ δt² is ω δt times the change of F, and more where a bond stiffens
            sizes = _lengths(change)
            bends = sizes * np.minimum(1, 2 * time * np.sqrt(sizes / (self._masses[:, 0] * moves + 1e-100)))
            return after.changed(earlier_forces=before.forces, bursts=bends * moves / 12)
        bursts = _lengths(change - before.forces + before.earlier_forces) * moves / 12
        bursts = bursts if before.bursts is None else np.maximum(bursts, _FADING * before.bursts)
        return after.changed(earlier_forces=before.forces, bursts=bursts)

    def unforeseen(self, before: State, after: State, crossed: bool) -> float:
        """The largest error of an atom that this step has not `crossed` in a patch."""
        assert after.bursts is not None
        foreseen = crossed and before.bursts is not None and before.bursts > self.limit
        return float(np.where(foreseen, 0.0, after.bursts).max())

    def corrections(self, state: State, time: float) -> tuple[np.ndarray, np.ndarray] | None:
        """What the short steps add to the positions and velocities after a plain drift from `state`.

        None if no atom needs them, or if patches cannot give them.
        """
        if state.bursts is None or state.bursts.max() <= self.limit:
            return None
        trouble = state.bursts * (state.bursts > self.limit)
        results = self._repair.each(state.structure, trouble, _SHARE, lambda one: self._cross(one, state, time))
        if results is None:
            return None
        positions, velocities = np.zeros_like(state.velocities), np.zeros_like(state.velocities)
        for atoms, moves, speeds in results:
            positions[atoms], velocities[atoms] = moves, speeds
        return positions, velocities

    def _cross(self, fragment: Fragment, state: State, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert state.bursts is not None
        patch, n = fragment.patch, state.history[0][fragment.variables]
        masses, start, plain = self._masses[patch.atoms], patch.structure.positions, state.velocities[patch.atoms]
        substeps = int(np.clip(math.ceil((10 * state.bursts[patch.atoms].max() / self.limit) ** 0.5), *_SUBSTEPS))
        positions, velocities, short = start, plain, time / substeps
        ends = (short - time) / 2  # half a short kick, less the half of a long one that the whole box gets
        for duration in (ends, *[short] * (substeps - 1), ends):
            reached, solution = positions, self._repair.converge(fragment.at(positions, n), n)
            n, velocities = solution.x, velocities + duration * solution.forces()[0] / masses
            positions = positions + short * velocities
        weights = masses[patch.owned, 0]
        moves, speeds = (reached - start - time * plain)[patch.owned], (velocities - plain)[patch.owned]
        return patch.atoms[patch.owned], *(one - np.average(one, 0, weights) for one in (moves, speeds))


def corrected(state: State, corrections: tuple[np.ndarray, np.ndarray] | None) -> State:
    if corrections is None:
        return state
    structure = replace(state.structure, positions=state.structure.positions + corrections[0])
    return state.changed(structure=structure, velocities=state.velocities + corrections[1])
