"""Whether the matrices will fit: estimated before the start, and again as they fill."""

from __future__ import annotations

import logging
import math

from ellpack import Communicator

from ..errors import CalculationError, InputError
from ..machine import memory_left
from .thresholds import Thresholds

_LOG = logging.getLogger("sparsemd")
_BYTES_PER_ATOM = 15e3  # for neighbour lists and the lists of entries
_MATRICES = 12  # alive at once, for each channel, in units of the widest W. Each kept level adds two


def _free_on_node() -> float:
    """Bytes that the system, and the batch job's or container's control group, still allow."""
    import psutil

    return float(min(psutil.virtual_memory().available, memory_left()))


class MemoryBudget:
    """The memory of one rank. Every method is collective, and fails on all ranks alike.

    A `preview` is made by one rank alone, which takes the other nodes to be like its own.
    """

    def __init__(self, comm: Communicator, limit: float | None, atoms: int, channels: int, preview: bool = False):
        per_rank = (_free_on_node() if limit is None else 1e9 * limit) / len(comm.cores_on_node)
        self._allowed, self._preview = per_rank if preview else -comm.max(-per_rank), preview
        self._ranks, self._channels, self._warned = comm.size, channels, False
        self._base = _BYTES_PER_ATOM * atoms / comm.size

    def _sparse_need(self, orbitals: int, row_entries: float, threshold: float, levels: int) -> float:
        entries = (_MATRICES + 2 * levels) * min(row_entries, orbitals)
        return self._base + self._channels * Thresholds(threshold).entry_bytes * entries * orbitals / self._ranks

    def _shortfall(self, need: float) -> str:
        return f"about {need / 1e9:.3g} GB on each rank, and there are {self._allowed / 1e9:.3g} GB"

    def check_ahead(self, orbitals: int, threshold: float | None, kpoints: int = 1) -> None:
        """For the sparse solver at `threshold`, as if the system were as sparse as water; or else for the dense one."""
        if threshold is None:
            need = self._base + kpoints * self._channels * _MATRICES * 8 * orbitals**2
            cure = "Set solver to sparse, with a threshold such as 1e-5"
        else:
            entries = 0.17 * math.log(1 / threshold) ** 3 if threshold else math.inf
            need = (kpoints - 1) * self._base
            need += self._sparse_need(kpoints * orbitals, entries, threshold, 2 if threshold else 6)
            cure = f"Raise the threshold{' from 0, which keeps every entry' * (not threshold)}, use more nodes"
        what = f"{orbitals:,} orbitals"
        if kpoints > 1:
            what, cure = f"{what} at {kpoints:,} k-points", "Set kpoints to a coarser mesh"
        if need > self._allowed:
            raise InputError(
                f"The {what} need {self._shortfall(need)}. {cure}, or take fewer atoms. "
                "memory_limit says how much a node has."
            )
        if need > 1e9 and not self._preview:
            _LOG.info(f"The calculation needs {self._shortfall(need)}.")

    def check_fill(self, orbitals: int, row_entries: float, threshold: float, levels: int) -> None:
        """For an expansion that has turned out to have `row_entries` after so many levels."""
        need = self._sparse_need(orbitals, row_entries, threshold, levels)
        state = f"The matrices are filling up: {row_entries:,.0f} of {orbitals:,} entries in a row"
        cure = "Raise the threshold or the electronic_temperature, which shortens the density matrix of a metal"
        if need > self._allowed:
            raise CalculationError(f"{state}. That takes {self._shortfall(need)}. {cure}, or use more nodes.")
        if row_entries > max(4000, orbitals / 2) and not self._warned:
            _LOG.warning(f"{state}, so the cost is far from linear. {cure}, or try solver dense.")
            self._warned = True
