"""A run's frames as ASE's atoms, made one at a time as a writer asks for them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..units import ASE_VELOCITY
from .chemistry.bonds import Criteria
from .chemistry.catalogue import Catalogue, Species
from .chemistry.census import Labels
from .chemistry.following import View, follow
from .source import Source


def _word(species: Species) -> str:
    """The label without spaces, in ASCII."""
    word = re.sub(r"[^\w-]+", "_", species.graph_label.replace("–", "-")).strip("_")
    return word if species.label == species.graph_label else f"{word}_{species.charge:+d}"


class Colouring:
    """Each atom's molecule and species, for frames that are asked for in their order.

    A label depends on the species that come later, so the run is read once beforehand.
    """

    def __init__(self, reader: Source, criteria: Criteria) -> None:
        self.catalogue = Catalogue()
        beforehand = Labels(reader, self.catalogue)
        for view in follow(reader, range(reader.frame_count), [criteria]):
            beforehand.update(view)
        self._words = np.array([_word(species) for species in self.catalogue])
        self._labels = Labels(reader, self.catalogue)
        self._views = follow(reader, range(reader.frame_count), [criteria])
        self._view: View | None = None

    def arrays(self, index: int) -> dict[str, np.ndarray]:
        """Under the names that OVITO knows. Molecules and species count from 1."""
        while self._view is None or self._view.moment.index < index:
            self._view = next(self._views)
            self._labels.update(self._view)
        roots = self._view.molecules.roots
        places = self._labels.places[roots]
        return {"molecule": roots + 1, "species_id": places + 1, "molecule_type": self._words[places]}


@dataclass(frozen=True)
class Trajectory(Sequence[Atoms]):
    """The `frames` of a run. With `wrap`, every atom is moved into the cell. Each gets the `info` and `constraints`."""

    reader: Source
    frames: range
    wrap: bool = False
    info: Mapping[str, Any] | None = None
    constraints: Sequence[Any] = ()
    colouring: Colouring | None = None

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return replace(self, frames=self.frames[at])
        reader, index = self.reader, self.frames[at]
        frame, step = reader.frame(index), reader.frame_step(index)
        atoms = Atoms(
            reader.numbers,
            frame.positions,
            cell=frame.cell,
            pbc=frame.cell is not None,
            masses=reader.masses,
            velocities=frame.velocities / ASE_VELOCITY,
            charges=frame.charges,
            magmoms=frame.magmoms,
            info={"step": step, "time": reader.frame_time(index), **(self.info or {})},
        )
        atoms.new_array("velo", frame.velocities)  # in Å/fs, under the name that OVITO knows; ASE reads the momenta
        for name, values in (self.colouring.arrays(index) if self.colouring else {}).items():
            atoms.new_array(name, values)
        if self.wrap:
            atoms.wrap()
        atoms.set_constraint(list(self.constraints))
        energy = float(reader.column("potential_energy", step, step + 1)[0])
        atoms.calc = SinglePointCalculator(
            atoms, energy=energy, free_energy=energy, forces=frame.forces, charges=frame.charges, magmoms=frame.magmoms
        )
        return atoms
