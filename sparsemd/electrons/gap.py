"""An O(N) estimate of the HOMO-LUMO gap, from matrix-vector products."""

from __future__ import annotations

import math

import numpy as np

from ellpack import Matrix, Vector

from ..noise import normal
from .expansion import Expansion
from .interface import Filling

_VECTORS_WITH_GAP, _VECTORS_WITHOUT = 48, 120


def _orthonormal(vector: Vector, basis: np.ndarray) -> tuple[Vector, np.ndarray]:
    """By Gram and Schmidt, twice. Also gives the vector's parts along the basis and the result."""
    parts = np.zeros(len(basis))
    for _ in range(2):
        found = vector.comm.sum(basis @ vector.local)
        vector, parts = vector - found @ basis, parts + found
    return vector / vector.norm(), np.append(parts, vector.norm())


def _nearest_levels(hamiltonian: Matrix, mu: float, expansion: Expansion) -> np.ndarray:
    """Estimates of the eigenvalues nearest to μ, measured from μ.

    With states within a few kT of μ, W spreads just these over (−1, 1), and its Krylov space holds them. Otherwise
    the stored inverses, which all peak at μ, serve as a filter. The estimates are harmonic Ritz values in
    that space, which unlike plain ones never fall inside the gap.
    """
    size, gapless = hamiltonian.shape[0], expansion.y is not None and expansion.y.trace() > 0.1
    own, comm = hamiltonian.rows.numbering.own, hamiltonian.rows.comm
    basis, images = np.empty((2, min(_VECTORS_WITHOUT if gapless else _VECTORS_WITH_GAP, size), len(own)))
    vector = Vector(normal(0, own, 1)[:, 0], comm)
    for index in range(len(basis)):
        if not gapless or index < 2:
            for level in expansion.levels:
                vector = level.inverse @ vector
        if gapless or index % 2:  # the filter cannot tell ε − μ from μ − ε
            vector = expansion.w @ vector
        vector += 1e-9 * vector.norm() / size**0.5 * normal(index + 1, own, 1)[:, 0]
        vector, _ = _orthonormal(vector, basis[:index])
        basis[index] = vector.local
    triangle, projected = np.zeros((2, len(basis), len(basis)))  # the R of the images' QR, and their part in the space
    for index, x in enumerate(map(vector.like, basis)):
        image = expansion.w @ x if gapless else hamiltonian @ x - mu * x
        projected[:, index] = basis @ image.local
        image, triangle[: index + 1, index] = _orthonormal(image, images[:index])
        images[index] = image.local
    inverse = np.linalg.inv(triangle)
    values = comm.broadcast(1 / np.linalg.eigvalsh(inverse.T @ comm.sum(projected) @ inverse))
    return -2 * expansion.thermal_energy * np.arctanh(np.clip(values, -1 + 1e-12, 1 - 1e-12)) if gapless else values


def estimate_gap(hamiltonians: list[Matrix], mu: float, expansions: list[Expansion], filling: Filling) -> float:
    """The gap after the last state that the electrons would fill at zero temperature, which need not lie at μ."""
    levels = np.sort([_nearest_levels(h, mu, one) for h, one in zip(hamiltonians, expansions, strict=True)], axis=None)
    # The levels that were found hold the thermal electrons and holes, and so tell how many of them are filled.
    thermal = float((1 - np.tanh(levels / (2 * filling.thermal_energy))).sum()) / 2
    fraction = -filling.electrons / filling.capacity % 1
    filled = round(thermal + fraction)
    return float(levels[filled] - levels[filled - 1]) if 0 < filled < len(levels) else math.nan
