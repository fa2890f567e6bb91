"""Radial distribution functions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.neighbours import find_pairs
from ..geometry.structure import Structure
from .plots import Curves
from .sampling import elements, sample_atoms, spread
from .source import Source

_BIN = 0.04  # Å
_CENTRES = 1_500  # per frame
_MOST_CENTRES = 30_000  # over all frames
_MOST_FRAMES = 300


def radial_distributions(reader: Source, frames: Sequence[int]) -> tuple[Curves, int]:
    """g(r) for each pair of elements, and the number of frames that it averages.

    g_AB(r) = ⟨atoms B in the shell at r around an atom A⟩ / (shell volume · N_B / V), periodic images included.
    An atom is not its own neighbour, so for like pairs N_B − 1 stands for N_B.
    A cluster has no density, so there the count is divided by the shell's thickness instead.
    The range is half the cell's mean edge, but at least 5 and at most 8 Å.
    """
    symbols, kinds = elements(reader.numbers)
    size, population = len(symbols), np.bincount(kinds)
    others = np.maximum(population - np.eye(size), 1)  # atoms B that an atom A can meet
    chosen = spread(frames, min(_MOST_FRAMES, _MOST_CENTRES // min(len(kinds), _CENTRES)))
    generator = np.random.default_rng(0)
    bins, used, counts = 0, 0, np.zeros((size, size, 0))
    for index in chosen:
        frame = reader.frame(index)
        if not np.isfinite(frame.positions).all():
            continue
        structure = Structure(reader.numbers, np.asarray(frame.positions, float), frame.cell)
        if not used:
            bins = round((8 if frame.cell is None else np.clip(structure.volume ** (1 / 3) / 2, 5, 8)) / _BIN)
            counts = np.zeros((size, size, bins))
        centres = sample_atoms(kinds, _CENTRES, generator)
        first, second, vectors = find_pairs(structure, bins * _BIN, centres)
        shells = (np.linalg.norm(vectors, axis=1) / _BIN).astype(np.int64)
        places = ((kinds[first] * size + kinds[second]) * bins + shells)[shells < bins]
        found = np.bincount(places, minlength=counts.size).reshape(counts.shape)
        per_centre = found / np.bincount(kinds[centres])[:, None, None]
        counts += per_centre if frame.cell is None else per_centre * structure.volume / others[:, :, None]
        used += 1
    edges = np.arange(bins + 1) * _BIN
    if reader.periodic:
        counts = (counts + counts.transpose(1, 0, 2)) / 2 / np.diff(4 / 3 * np.pi * edges**3)
    else:
        counts /= _BIN
    pairs = {f"{symbols[a]}–{symbols[b]}": counts[a, b] / max(used, 1) for a in range(size) for b in range(a, size)}
    return Curves(edges[:-1] + _BIN / 2, {name: values for name, values in pairs.items() if values.any()}), used
