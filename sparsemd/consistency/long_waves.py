"""Kerker's filter (Phys. Rev. B 23, 3082) on a coarse mesh: how an even, soft medium screens long waves of charge.

Without a gap, a wave's eigenvalue of the Jacobian grows as its length squared. A Krylov solve without this filter
therefore takes more dimensions the longer the box is.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ellpack import Vector

from ..geometry.cell import reduction
from ..machine import Route
from ..ranks import on_root
from ..systems.charges import ChargeSurface
from ..units import COULOMB

_SPACING = 4.0  # Å
_POINTS = 4  # in the shortest wave that is left to the filter
_PERMITTIVITY = 3.0  # of the bonds. From 1 to 10 it hardly matters


def _mesh(cell: np.ndarray, sites: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The reduced cell, and the points along its vectors. A gas gets no more points than sites."""
    cell, spacing = reduction(cell) @ cell, max(_SPACING, spacing, (abs(np.linalg.det(cell)) / sites) ** (1 / 3))
    return cell, np.maximum(1, np.rint(np.linalg.norm(cell, axis=1) / spacing).astype(int))


class LongWaves:
    """For sites at `positions` in a periodic cell, each with its `softness` ∂q/∂μ ≥ 0.

    The medium has the median softness around the sites. So a vacuum does not count, and a few soft places in a gapped
    box leave the filter idle. Waves shorter than `handled`, in Å, pass nearly unchanged: K₀ screens those.
    """

    def __init__(self, positions: np.ndarray, cell: np.ndarray, softness: Vector, handled: float = 0.0) -> None:
        from ..model.fourier import Pencils  # a cluster need not load SciPy's FFT

        comm, self._softness = softness.comm, softness
        self._sites = comm.sum(len(positions))
        cell, shape = on_root(comm, lambda: _mesh(cell, self._sites, handled / _POINTS))
        inverse, self._pencils = np.linalg.inv(cell), Pencils(tuple(shape.tolist()), comm)
        below, beyond = np.divmod(positions @ inverse * shape, 1)
        corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
        self._shares = np.where(corners, beyond, 1 - beyond).prod(axis=2)  # of the points around each site: (8, sites)
        points = ((below.astype(int) + corners) % shape).reshape(-1, 3)
        self._route = Route(self._pencils.points, self._pencils.number(*points.T))

        on_mesh = self._spread(softness)
        typical = softness.like(self._route.fetch(on_mesh)).sorted_entry(4 * self._sites)
        self._scale = 1 / np.maximum(on_mesh, max(typical / 4, 1e-300))
        a, b, c = map(np.outer, self._pencils.waves, 2 * np.pi * inverse.T)
        squared = ((a[:, None] + b + c) ** 2).sum(axis=-1)  # k²
        squared[squared == 0] = np.inf  # the total charge stays
        density = typical * shape.prod() / abs(np.linalg.det(cell))
        screening = 4 * np.pi * COULOMB * density / _PERMITTIVITY  # κ², of Thomas and Fermi
        screening /= 1 + screening * (handled / (2 * np.pi)) ** 2
        self._screened = screening / (squared + screening) / shape.prod()

    def _spread(self, values: Vector) -> np.ndarray:
        return self._route.give_back((self._shares * values.local).ravel())

    def apply(self, charges: Vector) -> Vector:
        """What is left of these charges: k²/(k² + κ²) of each wave. The soft sites supply the rest."""
        screened = self._pencils.backward(self._screened * self._pencils.forward(self._spread(charges)))
        at_corners = self._route.fetch(self._scale * screened).reshape(self._shares.shape)
        supplied = self._softness * np.einsum("cs,cs->s", self._shares, at_corners)
        return charges - supplied + supplied.sum() / self._sites


def wave_filter(surface: ChargeSurface, softness: Vector, handled: float = 0.0) -> Callable[[Vector], Vector] | None:
    """`LongWaves` for vectors like n, as `softness` is. Moments pass unchanged. None if it would do nothing."""
    structure, space, like = surface.structure, surface.placement.space, softness.like
    if structure.cell is None or not softness.max() > 0:
        return None
    sites = space.sites
    waves = LongWaves(structure.positions[space.site_atom], structure.cell, like(softness.local[:sites]), handled)
    return lambda x: like(np.append(waves.apply(like(x.local[:sites])).local, x.local[sites:]))
