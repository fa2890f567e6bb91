"""The order of the atoms in the matrices, and each rank's share of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from ellpack import Communicator, Partition

from ..electrons.interface import Rows
from ..geometry.neighbours import Domain
from ..geometry.structure import Structure
from ..indices import ranges
from ..machine import TILE
from .interface import Saved

Arrays = TypeVar("Arrays", bound=tuple[np.ndarray, ...])

_STALE_DISPLACEMENT = 0.45  # Å, root mean square, after which the atoms are ordered anew
_STALE_VOLUME = 0.3  # the relative change by which a barostat makes the mesh too coarse, or needlessly fine
_IMBALANCE = 1.05  # the busiest rank's work over the mean, beyond which the rows are shared anew


@dataclass(frozen=True)
class Layout:
    """Alike on all ranks, and valid for any number of them. The fields' names are keys of a checkpoint.

    Below, `counts` are the orbitals of each atom.
    """

    order: np.ndarray  # entry k is the input's index of the atom that comes k-th
    ordered_at: np.ndarray  # the positions that the order was made for
    work: np.ndarray  # for one orbital of each atom
    mesh_cell: np.ndarray | None = None  # the cell that the Coulomb mesh was chosen for

    @classmethod
    def first(cls, structure: Structure, counts: np.ndarray, spatial: bool, comm: Communicator) -> Layout:
        order = _spatial_order(structure, counts, comm) if spatial else np.arange(len(structure))
        return cls(order, structure.positions, np.ones(len(structure)), structure.cell)

    def saved(self) -> Saved:
        return {name: value for name, value in vars(self).items() if value is not None}

    def share(self, counts: np.ndarray, comm: Communicator) -> tuple[Rows, Domain]:
        """Rows of equal work for each rank, and the atoms of this rank's."""
        order, orbitals = self.order, int(counts.sum())
        ends = np.cumsum(counts[order])
        starts = np.empty_like(ends)
        starts[order] = ends - counts[order]
        work = np.bincount(np.arange(orbitals) // TILE, np.repeat(self.work[order], counts[order]))
        rows = Rows(ranges(starts, counts), Partition(orbitals, comm, work))
        low, high = rows.partition.local.start, rows.partition.local.stop
        owned = order[(starts[order] >= low) & (starts[order] < high)]
        return rows, Domain(comm, owned, order[(ends > low) & (starts[order] < high) & (low < high)])

    def renewed(self, structure: Structure, counts: np.ndarray, rows: Rows, row_work: np.ndarray | None) -> Layout:
        """A better layout, or this very one if none would pay. Without `row_work`, only the mesh can be stale."""
        layout = self
        if (
            self.mesh_cell is not None
            and abs(structure.volume / abs(np.linalg.det(self.mesh_cell)) - 1) > _STALE_VOLUME
        ):
            layout = replace(layout, mesh_cell=structure.cell)
        if row_work is None:
            return layout
        moved = structure.positions - self.ordered_at
        if ((moved - moved.mean(axis=0)) ** 2).sum(axis=1).mean() > _STALE_DISPLACEMENT**2:
            layout = replace(
                layout, order=_spatial_order(structure, counts, rows.partition.comm), ordered_at=structure.positions
            )
        shares = np.diff(np.append(0, np.cumsum(row_work))[rows.partition.bounds])
        if layout is not self or shares.max() > _IMBALANCE * shares.mean() + row_work.max():
            layout = replace(layout, work=row_work[rows.place_of[np.cumsum(counts) - counts] // TILE])
        return layout


def _spatial_order(structure: Structure, counts: np.ndarray, comm: Communicator) -> np.ndarray:
    from ..geometry.order import spatial_order  # a dense run need not load it

    return spatial_order(structure, counts, comm)


def gathered(share: Arrays, comm: Communicator) -> Arrays:
    """Each of these arrays joined with its like from the other ranks, in rank order."""
    return cast(Arrays, tuple(map(np.concatenate, zip(*comm.allgather(share), strict=True))))
