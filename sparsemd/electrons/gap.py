"""An O(N) estimate of the HOMO-LUMO gap, from matrix-vector products."""

from __future__ import annotations

import math

import numpy as np

from ellpack import Matrix

from .expansion import Expansion
from .interface import Filling

_VECTORS_WITH_GAP, _VECTORS_WITHOUT = 48, 120


def _nearest_levels(hamiltonian: Matrix, mu: float, expansion: Expansion) -> np.ndarray:
    """Estimates of the eigenvalues nearest to μ, measured from μ.

    With states within a few kT of μ, W spreads just these over (−1, 1), and its Krylov space holds them. Otherwise
    the stored inverses, which all peak at μ, serve as a filter. The estimates are harmonic Ritz values in
    that space, which unlike plain ones never fall inside the gap.
    """
    size, gapless = hamiltonian.shape[0], expansion.y is not None and expansion.y.trace() > 0.1
    basis = np.empty((min(_VECTORS_WITHOUT if gapless else _VECTORS_WITH_GAP, size), size))
    generator = np.random.default_rng(0)
    vector = generator.normal(size=size)
    for index in range(len(basis)):
        if not gapless or index < 2:
            for level in expansion.levels:
                vector = level.inverse @ vector
        if gapless or index % 2:  # the filter cannot tell ε − μ from μ − ε
            vector = expansion.w @ vector
        vector += 1e-9 * np.linalg.norm(vector) / size**0.5 * generator.normal(size=size)
        for _ in range(2):
            vector -= (basis[:index] @ vector) @ basis[:index]
        basis[index] = vector = vector / np.linalg.norm(vector)
    images = np.array([expansion.w @ x if gapless else hamiltonian @ x - mu * x for x in basis])
    inverse = np.linalg.inv(np.linalg.qr(images.T, mode="r"))
    values = 1 / np.linalg.eigvalsh(inverse.T @ (basis @ images.T) @ inverse)
    return -2 * expansion.thermal_energy * np.arctanh(np.clip(values, -1 + 1e-12, 1 - 1e-12)) if gapless else values


def estimate_gap(hamiltonians: list[Matrix], mu: float, expansions: list[Expansion], filling: Filling) -> float:
    """The gap after the last state that the electrons would fill at zero temperature, which need not lie at μ."""
    levels = np.sort([_nearest_levels(h, mu, one) for h, one in zip(hamiltonians, expansions, strict=True)], axis=None)
    # The levels that were found hold the thermal electrons and holes, and so tell how many of them are filled.
    thermal = float((1 - np.tanh(levels / (2 * filling.thermal_energy))).sum()) / 2
    fraction = -filling.electrons / filling.capacity % 1
    filled = round(thermal + fraction)
    return float(levels[filled] - levels[filled - 1]) if 0 < filled < len(levels) else math.nan
