"""What a picture shows of a frame: whole molecules in the least skewed cell, seen along its shortest edge."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...geometry.cell import nearest_vectors, reduction
from ..source import Source
from .following import View
from .graphs import Graph

MOST_ATOMS = 10_000
_TILT = Rotation.from_euler("yx", (-12, 9), degrees=True).as_matrix()


@dataclass(frozen=True)
class Snapshot:
    time: float  # ps
    atoms: np.ndarray  # those that are shown: all, or the nearest MOST_ATOMS
    numbers: np.ndarray
    positions: np.ndarray
    bonds: np.ndarray  # (bonds, 2), among those; none crosses the cell
    edges: np.ndarray  # (12 or 0, 2, 3), of the cell
    view: np.ndarray  # rows: to the right, up, and towards the eye


def _view(positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    if cell is None:
        centred = positions - positions.mean(axis=0)
        axes = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    else:
        axes = cell[np.argsort(-np.linalg.norm(cell, axis=1).round(3), kind="stable")]
    right, front = axes[0], np.cross(axes[0], axes[1])
    axes = np.array([right, np.cross(front, right), front])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def snapshot(reader: Source, view: View) -> Snapshot:
    molecules, (first, second) = view.molecules, view.molecules.pairs
    positions, cell = (reader.frame_part(view.moment.index, name) for name in ("positions", "cell"))
    positions, roots, edges = np.nan_to_num(positions), molecules.roots, np.empty((0, 2, 3))
    vectors = nearest_vectors(positions, cell, first, second)
    if cell is not None:
        cell = reduction(cell) @ cell  # a long shear leaves a sliver
        whole = positions[roots] + Graph(len(roots), molecules.pairs).unfolded(vectors)
        centres = np.transpose([np.bincount(roots, axis) for axis in whole.T])[roots] / molecules.sizes[roots, None]
        endless = np.isin(molecules.fingerprints[roots], [*molecules.classes])
        positions = whole - np.floor(np.where(endless[:, None], whole, centres) @ np.linalg.inv(cell)) @ cell
        corners = itertools.combinations(itertools.product((0, 1), repeat=3), 2)
        edges = np.array([pair for pair in corners if np.abs(np.subtract(*pair)).sum() == 1]) @ cell
    axes = _view(positions, cell)
    atoms = np.sort(np.argsort(-positions @ axes[2])[:MOST_ATOMS])
    drawn = np.isin(molecules.pairs, atoms).all(axis=0)
    drawn &= np.abs(positions[second] - positions[first] - vectors).max(axis=1, initial=0) < 1e-3
    bonds = np.searchsorted(atoms, molecules.pairs[:, drawn].T)
    return Snapshot(view.moment.time / 1e3, atoms, reader.numbers[atoms], positions[atoms], bonds, edges, _TILT @ axes)
