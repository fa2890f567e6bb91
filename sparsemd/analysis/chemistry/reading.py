"""The chemistry of a run, read in one pass."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..sampling import spread
from ..source import Source
from .bonds import Criteria
from .catalogue import Catalogue
from .census import Census, Counting
from .following import follow
from .rates import sparse_rows
from .sensitivity import Tally, variations
from .snapshot import Snapshot, snapshot

_SILENCE = 30.0  # seconds


@dataclass(frozen=True)
class Chemistry:
    criteria: Criteria
    census: Census
    tallies: dict[Criteria, Tally]  # the chosen criteria first
    times: np.ndarray  # ps, of the frames whose counts are kept
    counts: csr_array  # (times, species)
    frames: int  # that were searched
    spacing: float  # fs: the widest between two of them
    timed: tuple[float, float]  # ps, between which the rates are taken
    snapshots: list[Snapshot]  # of the first and the last frame
    roots: np.ndarray  # each atom's molecule in the last frame; in a large one, the atom itself

    def course(self, place: int) -> np.ndarray:
        """The molecules of a species at the `times`."""
        return self.counts[:, [place]].toarray()[:, 0].astype(int)

    def graph_course(self, place: int) -> np.ndarray:
        """The same for all species that differ from it only in their charge."""
        catalogue = self.census.catalogue
        alike = [other for other, one in enumerate(catalogue) if one.fingerprint == catalogue[place].fingerprint]
        return self.counts[:, alike].toarray().sum(axis=1).astype(int)


def read_chemistry(
    reader: Source,
    frames: Sequence[int],
    criteria: Criteria,
    catalogue: Catalogue,
    span: tuple[float, float],
    points: int,
) -> Chemistry:
    """The rates are taken within the `span`, in ps, but not where the run ends too soon to confirm an event."""
    end = reader.frame_time(frames[-1]) if frames else 0.0
    if criteria.lifetime and len(frames) > 1:
        end = min(end - criteria.lifetime, reader.frame_time(frames[-2]))
    timed = span[0] * 1e3, max(span[0] * 1e3, min(span[1] * 1e3, end))
    counting = Counting(reader, catalogue, (timed[0] * (1 - 1e-12), timed[1] * (1 + 1e-12)))
    tallies = {one: Tally() for one in variations(criteria)}
    kept, ends = set(spread(frames, points)), {*frames[:1], *frames[-1:]}
    times, rows, snapshots = [], [], []
    roots = np.arange(len(reader.numbers))
    previous, spacing, due = 0.0, 0.0, time.monotonic() + _SILENCE
    for view in follow(reader, frames, list(tallies)):
        tallies[view.criteria].add(view)
        if view.criteria != criteria:
            continue
        index, now, _ = view.moment
        counting.add(view)
        previous, spacing = now, max(spacing, now - previous)
        if index in kept:
            times.append(now / 1e3)
            rows.append(counting.counts.astype(np.int32))
        if index in ends:
            snapshots.append(snapshot(reader, view))
            roots = view.molecules.units(np.arange(len(reader.numbers)))
        if time.monotonic() > due:
            logging.getLogger("sparsemd").info(f"Following the molecules: frame {index:,} of {frames[-1]:,}")
            due += _SILENCE
    span = timed[0] / 1e3, timed[1] / 1e3
    counts = sparse_rows(rows)
    return Chemistry(
        criteria, counting.finish(), tallies, np.array(times), counts, len(frames), spacing, span, snapshots, roots
    )
