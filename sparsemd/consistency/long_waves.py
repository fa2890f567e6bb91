"""Kerker's filter (Phys. Rev. B 23, 3082) on a coarse mesh: how an even, soft medium screens long waves of charge.

Without a gap, a wave's eigenvalue of the Jacobian grows as its length squared. A Krylov solve without this filter
therefore takes more dimensions the longer the box is.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import fft
from scipy.sparse import csr_matrix

from ..geometry.cell import reduction
from ..units import COULOMB

_SPACING = 4.0  # Å
_PERMITTIVITY = 3.0  # of the bonds. From 1 to 10 it hardly matters


def _spreading(fractions: np.ndarray, shape: np.ndarray) -> csr_matrix:
    """Each site's shares of the eight mesh points around it: (sites, points)."""
    below, beyond = np.divmod(fractions * shape, 1)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
    points = np.ravel_multi_index((below.astype(int) + corners).T, shape, mode="wrap")
    shares = np.where(corners, beyond, 1 - beyond).prod(axis=2).T
    return csr_matrix((shares.ravel(), points.ravel(), 8 * np.arange(len(shares) + 1)), (len(shares), shape.prod()))


class LongWaves:
    """For sites at `positions` in a periodic cell, each with its `softness` ∂q/∂μ ≥ 0.

    The medium has the median softness around the sites. So a vacuum does not count, and a few soft places in a gapped
    box leave the filter idle.
    """

    def __init__(self, positions: np.ndarray, cell: np.ndarray, softness: np.ndarray) -> None:
        cell = reduction(cell) @ cell
        inverse, volume = np.linalg.inv(cell), abs(np.linalg.det(cell))
        spacing = max(_SPACING, (volume / len(positions)) ** (1 / 3))  # a gas gets no more points than sites
        self._shape = shape = np.maximum(1, np.rint(np.linalg.norm(cell, axis=1) / spacing).astype(int))
        self._spreading, self._softness = _spreading(positions @ inverse, shape), softness
        on_mesh = softness @ self._spreading
        typical = float(np.median(on_mesh[self._spreading.indices]))
        self._scale = 1 / np.maximum(on_mesh, max(typical / 4, 1e-300))

        indices = np.meshgrid(*(fft.fftfreq(size, 1 / size) for size in shape), indexing="ij")
        squared = ((np.stack(indices, axis=-1) @ (2 * np.pi * inverse.T)) ** 2).sum(axis=-1)  # k²
        squared[0, 0, 0] = np.inf  # the total charge stays
        screening = 4 * np.pi * COULOMB * typical * shape.prod() / volume / _PERMITTIVITY  # κ², of Thomas and Fermi
        self._screened = screening / (squared + screening)

    def apply(self, charges: np.ndarray) -> np.ndarray:
        """What is left of these charges: k²/(k² + κ²) of each wave. The soft sites supply the rest."""
        spectrum = fft.fftn((charges @ self._spreading).reshape(self._shape))
        screened = fft.ifftn(self._screened * spectrum).real.ravel()
        supplied = self._softness * (self._spreading @ (self._scale * screened))
        return charges - supplied + supplied.mean()
