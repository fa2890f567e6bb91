"""An O(N) estimate of the gap around the chemical potential, from matrix-vector products."""

from __future__ import annotations

import numpy as np

from ellpack import Matrix

from .expansion import Expansion

_VECTORS = 48


def nearest_levels(hamiltonian: Matrix, mu: float, expansion: Expansion) -> tuple[float, float]:
    """Outer bounds of the nearest eigenvalues below and above μ, measured from μ.

    Each stored inverse T peaks at μ, so their product is a filter whose Krylov space holds the states near μ. Harmonic
    Ritz values of H in that space never fall inside the gap.
    """
    size = hamiltonian.shape[0]
    basis = np.empty((min(_VECTORS, size), size))
    generator = np.random.default_rng(0)
    vector = generator.normal(size=size)
    for index in range(len(basis)):
        for level in expansion.levels:
            vector = level.inverse @ vector
        if index % 2:  # the filter cannot tell ε − μ from μ − ε, so alternate between the sides
            vector = expansion.w @ vector
        vector += 1e-9 * np.linalg.norm(vector) / size**0.5 * generator.normal(size=size)
        for _ in range(2):
            vector -= (basis[:index] @ vector) @ basis[:index]
        basis[index] = vector = vector / np.linalg.norm(vector)
    images = np.array([hamiltonian @ vector - mu * vector for vector in basis])
    inverse = np.linalg.inv(np.linalg.qr(images.T, mode="r"))
    reciprocals = np.linalg.eigvalsh(inverse.T @ (basis @ images.T) @ inverse)
    return (1 / reciprocals[0] if reciprocals[0] < 0 else -np.inf), (
        1 / reciprocals[-1] if reciprocals[-1] > 0 else np.inf
    )
