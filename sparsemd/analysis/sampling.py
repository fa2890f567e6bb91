"""Samples of atoms and frames, which bound the time and memory that averages over a large run take."""

from __future__ import annotations

from array import array
from collections.abc import Sequence

import numpy as np
from ase.data import chemical_symbols

from ..protocol.stages import Stages
from .source import Source


def elements(numbers: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The symbols present in alphabetical order, and each atom's index among them."""
    symbols, kinds = np.unique(np.array(chemical_symbols)[numbers], return_inverse=True)
    return symbols.tolist(), kinds


def freedoms(reader: Source) -> np.ndarray:
    """In how many directions each atom may move."""
    if reader.fixed is None:
        return np.full(len(reader.numbers), 3)
    return np.trace(reader.fixed.projectors, axis1=1, axis2=2).round().astype(int)[reader.fixed.kinds]


def sample_atoms(kinds: np.ndarray, most: int, generator: np.random.Generator) -> np.ndarray:
    """About `most` atoms at most, sorted, with the same share for each element so that rare ones are not missed."""
    if len(kinds) <= most:
        return np.arange(len(kinds))
    share = max(1, most // (kinds.max() + 1))
    picks = [generator.permutation(np.flatnonzero(kinds == kind))[:share] for kind in range(kinds.max() + 1)]
    return np.sort(np.concatenate(picks))


def regular_frames(reader: Source, stages: Stages) -> array[int]:
    """The frames that `frame_every` asks for. The others mark where the run ends, or once ended."""
    steps = enumerate(map(reader.frame_step, range(reader.frame_count)))
    return array("q", (index for index, step in steps if step % stages.at(step).settings.frame_every == 0))


def spread(indices: Sequence[int], most: int) -> list[int]:
    """Up to `most` of `indices`, evenly spaced from the first to the last."""
    return [indices[round(at)] for at in np.linspace(0, len(indices) - 1, min(most, len(indices))).tolist()]
