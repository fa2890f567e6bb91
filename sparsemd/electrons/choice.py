"""Which solver is the faster. The estimate counts work and reads no clock, so a run always chooses alike."""

from __future__ import annotations

from ellpack import Communicator

AMBIGUOUS_ORBITALS = (240, 6000)  # below, diagonalisation always wins; above, it is too slow to be worth a trial
DENSE_WITH_KPOINTS = 1000  # orbitals; so small a cell that needs a mesh has a nearly full density matrix
_PRODUCT, _TILE_PRODUCT = 0.5, 7e-5  # ms in a step for each in the expansion, with its share of the rest


class DenseIsFaster(Exception):
    """Ends a trial of the sparse solver. All ranks raise it together."""


class Race:
    """The milliseconds of a step on either solver, by fits to scaling_runs/crossover.py and solvers.py.

    The sparse side grows with each level of a trial expansion, which ends as soon as it has lost.
    """

    def __init__(self, orbitals: int, channels: int, comm: Communicator) -> None:
        self._dense = 5 + channels * (1e-4 * orbitals**2 + 4.4e-7 * orbitals**3)
        self._sparse, self._comm, self._counted = 10.0 * channels, comm, (0, 0)

    def _work(self) -> tuple[int, int]:
        return self._comm.products, self._comm.sum(self._comm.tile_products)

    def start(self) -> None:
        self._counted = self._work()

    def add_level(self, entry_bytes: int, more: int) -> None:
        """Count the work since the last level. At least `more` levels will follow, and none costs less."""
        before, self._counted = self._counted, self._work()
        products, tile_products = (now - then for now, then in zip(self._counted, before, strict=True))
        cost = _PRODUCT * products + _TILE_PRODUCT * entry_bytes / 4 * tile_products / self._comm.size**0.7
        self._sparse += cost
        if self._sparse + more * cost > self._dense:
            raise DenseIsFaster
