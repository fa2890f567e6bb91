"""The lookout for atoms at distances where their repulsion cannot be used."""

from __future__ import annotations

import numpy as np

from ..errors import CalculationError
from ..geometry.neighbours import NeighbourList
from ..geometry.structure import Structure
from .parameters import Hazard
from .surroundings import Surroundings


class HazardMet(CalculationError):
    """Raised on all ranks alike. Shorter steps do not help."""

    def __init__(self, hazard: Hazard, distance: float, places: np.ndarray, ids: np.ndarray | None = None) -> None:
        atoms = "Two atoms" if ids is None else f"Atoms {ids.min() + 1} and {ids.max() + 1}"
        cure = hazard.repair or "Set model to another set for this pair; `sparsemd models` lists them."
        super().__init__(
            f"{hazard.cause} {atoms} are {distance:.3f} Å apart, where the energy and the forces mean nothing. {cure}"
        )
        self.hazard, self.distance, self.places = hazard, distance, places


class Lookout:
    """For as long as its surroundings hold. Its list reaches only to the hazards, so it is nearly always empty."""

    def __init__(self, hazards: list[Hazard], elements: int, near: Surroundings) -> None:
        self._hazards, self._near, cutoffs = hazards, near, np.zeros((elements, elements))
        for hazard in hazards:
            cutoffs[hazard.kinds] = cutoffs[hazard.kinds[::-1]] = max(cutoffs[hazard.kinds], hazard.high)
        own = np.arange(near.halo.own.start, near.halo.own.stop)
        self._list = NeighbourList(cutoffs, own, half=True, kinds=near.space.kinds, labels=near.halo.places)

    def check(self, structure: Structure) -> None:
        """Of the own atoms and their halo. Collective."""
        met, comm = self._closest(structure), self._near.domain.comm
        if comm.any(met is not None):
            distance, index, *places = min(one for one in comm.allgather(met) if one is not None)
            raise HazardMet(self._hazards[index], distance, np.array(places))

    def _closest(self, structure: Structure) -> tuple[float, int, int, int] | None:
        """Of this rank's pairs at a hazard: the distance, which hazard, and the places of the two atoms."""
        found = self._list.at(structure)
        if not len(found.others):
            return None
        images = np.stack([np.repeat(found.centres, np.diff(found.starts).astype(np.int64)), found.others], axis=1)
        distances, atoms = np.linalg.norm(np.diff(found.positions[images], axis=1)[:, 0], axis=1), found.atom[images]
        kinds, met = np.sort(self._near.space.kinds[atoms], axis=1), []
        for index, hazard in enumerate(self._hazards):
            within = (kinds == hazard.kinds).all(axis=1) & (hazard.low <= distances) & (distances <= hazard.high)
            if within.any():
                pair = np.where(within, distances, np.inf).argmin()
                first, second = self._near.halo.places[atoms[pair]].tolist()
                met.append((float(distances[pair]), index, first, second))
        return min(met, default=None)
