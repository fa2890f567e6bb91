"""Thermal occupation of the eigenstates of dense matrices, and their canonical response."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.linalg import lapack

from ..errors import CalculationError
from ..machine import compiled
from .interface import Filling

SINGULAR_OVERLAP = (
    "The overlap matrix is not positive definite, so some atoms are far too close. "
    "Check the structure; in a run, shorten the timestep."
)
_ONE_POINT = np.ones(1, int)


def _fermi_level(levels: np.ndarray, states: float, guess: float) -> float:
    """Newton's method on ln(electrons above / holes below), which stays well scaled in any gap, within a bracket.

    The levels are sorted, and all energies are in units of kT.
    """
    full = min(round(states), len(levels))
    extra = states - full if abs(states - full) > 1e-12 else 0.0
    if not extra and full in (0, len(levels)):
        return float(levels[-1] + 40 if full else levels[0] - 40)
    low, high = float(levels[max(full - 1, 0)]) - 60, float(levels[min(full, len(levels) - 1)]) + 60
    mu = guess if low < guess < high else (low + high) / 2
    for _ in range(200):
        electrons, rise = _log_count(levels[full:] - mu, -extra)
        holes, fall = _log_count(mu - levels[:full], extra)
        low, high = (low, mu) if electrons > holes else (mu, high)
        step = (holes - electrons) / max(rise + fall, 1e-300)
        if abs(step) < 1e-6 or high - low < 1e-11:
            return min(max(mu + step, low), high)
        mu = mu + step if low < mu + step < high else (low + high) / 2
    return mu


class Eigenstates:
    """Solves H C = S C ε for each H, and fills the states up to one Fermi level.

    The `hamiltonians` are by channel, or by channel and k-point. A point stands for `multiplicity` points of the mesh.
    Results have the same leading axes, and energies are those of one cell.
    """

    def __init__(
        self,
        hamiltonians: np.ndarray,
        overlap: np.ndarray,
        filling: Filling,
        guess: float = np.nan,
        multiplicity: np.ndarray = _ONE_POINT,
    ) -> None:
        if not np.isfinite(hamiltonians.sum()):
            raise CalculationError("The Hamiltonian is not finite: the charges have diverged. Shorten the timestep.")
        solve, shape = lapack.zhegvd if np.iscomplexobj(overlap) else lapack.dsygvd, hamiltonians.shape
        pairs = zip(hamiltonians.reshape(-1, *shape[-2:]), itertools.cycle(overlap.reshape(-1, *shape[-2:])))
        solutions = [solve(h.T, s.T) for h, s in pairs]  # transposes need no copy, and have the conjugate vectors
        if any(status for _, _, status in solutions):
            raise CalculationError(SINGULAR_OVERLAP)
        self.filling = filling
        self._cached_quotients: dict[np.dtype, np.ndarray] = {}
        energies = np.array([energies for energies, _, _ in solutions])
        self.energies = energies.reshape(shape[:-1])
        by_state = np.array([vectors.T.conj() for _, vectors, _ in solutions]).reshape(shape)
        self.vectors = by_state.swapaxes(-1, -2)  # [..., orbital, state]
        copies, repeats = int(multiplicity.sum()), np.concatenate([multiplicity] * len(hamiltonians))
        self._levels = np.sort(energies.repeat(repeats, axis=0), axis=None)  # of the whole mesh
        self._filled = filling.electrons / filling.capacity * copies
        self._weights = repeats / copies
        thermal_energy = filling.thermal_energy
        if filling.reservoir is None:
            mu = _fermi_level(self._levels / thermal_energy, self._filled, guess / thermal_energy)
        else:
            mu = filling.reservoir / thermal_energy
        self.chemical_potential = thermal_energy * mu
        self._x = x = self.energies / thermal_energy - mu
        logs = -np.logaddexp(0, [x, -x])
        self._shares = np.exp(logs)  # f and 1 − f
        self.occupations = filling.capacity * self._shares[0] * (x < 40)  # without denormal numbers, which are slow
        self._used = int((x < 40).sum(axis=-1).max())
        weights = self._weights.reshape(*shape[:-2], 1)
        self.entropy_term = -filling.capacity * thermal_energy * float(np.vdot(weights * self._shares, logs))
        self.free_energy = float(np.vdot(weights * self.occupations, self.energies)) - self.entropy_term

    @property
    def gap(self) -> float:
        """Between the last state that the electrons would fill at zero temperature and the next."""
        levels, filled = self._levels, math.ceil(self._filled - 1e-9)
        return float(levels[filled] - levels[filled - 1]) if 0 < filled < len(levels) else float("nan")

    @property
    def softness(self) -> np.ndarray:
        """∂occupations/∂μ."""
        return self.filling.capacity / self.filling.thermal_energy * self._shares.prod(axis=0)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """C diag(weights) C† for each H, for weights that vanish with the occupations."""
        used = self.vectors.swapaxes(-1, -2)[..., : self._used, :]
        return used.swapaxes(-1, -2) @ (used.conj() * weights[..., : self._used, None])

    def _quotients(self, dtype: np.dtype) -> np.ndarray:
        """(f_i − f_j)/(ε_i − ε_j)."""
        if dtype not in self._cached_quotients:
            x = self._x.reshape(len(self._weights), -1)
            full, empty = np.maximum(self._shares, 1e-15).reshape(2, *x.shape)  # the floor keeps out denormal numbers
            out = self._cached_quotients[dtype] = np.empty((*full.shape, full.shape[1]), dtype)
            _divide(x, full, empty, self.filling.capacity / self.filling.thermal_energy, out)
        return self._cached_quotients[dtype]

    def response(self, perturbation: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        """The change of the occupation matrix when H changes by the Hermitian part of `perturbation`.

        Both are (..., states, states), in the eigenbasis.
        """
        quotients = self._quotients(perturbation.real.dtype)
        change, fixed_mu = np.empty(quotients.shape, perturbation.dtype), fixed_mu or self.filling.reservoir is not None
        _respond(quotients, perturbation.reshape(change.shape), self._weights, fixed_mu, change)
        return change.reshape(perturbation.shape)


@compiled
def _log_count(x: np.ndarray, more: float) -> tuple[float, float]:
    """ln(Σ f(x) + `more`, if that is positive), and how fast it falls with x. Nothing underflows in a wide gap."""
    nearest = 0.0 if more > 0 else np.inf
    for value in x:
        nearest = min(nearest, max(value, 0.0))
    total, slope = max(more, 0.0), 0.0
    for value in x:
        tail = np.exp(-abs(value))
        share = np.exp(nearest - max(value, 0.0)) / (1 + tail)  # f exp(nearest)
        total += share
        slope += share * (1.0 if value > 0 else tail) / (1 + tail)
    return np.log(total) - nearest, slope / total


@compiled
def _divide(x: np.ndarray, full: np.ndarray, empty: np.ndarray, scale: float, out: np.ndarray) -> None:
    """scale (f_i − f_j)/(x_i − x_j), in a form that keeps its digits where the energies nearly coincide.

    With d = x_j − x_i, f_i − f_j = f_i (1 − f_j) − f_j (1 − f_i) = f_i (1 − f_j) (1 − exp(−d)).
    """
    for c in range(len(x)):
        for i in range(x.shape[1]):
            own_x, own_full, own_empty = x[c, i], scale * full[c, i], scale * empty[c, i]
            for j in range(x.shape[1]):
                d, product = x[c, j] - own_x, own_full * empty[c, j]
                series = product * (-1 + d * (1 / 2 - d * (1 / 6 - d * (1 / 24 - d / 120))))
                out[c, i, j] = series if abs(d) < 0.005 else (full[c, j] * own_empty - product) / d


@compiled
def _respond(
    quotients: np.ndarray, perturbation: np.ndarray, weights: np.ndarray, fixed_mu: bool, out: np.ndarray
) -> None:
    blocks, states, _ = out.shape
    gained = slope = 0.0
    for c in range(blocks):
        for i in range(states):
            for j in range(states):
                both = perturbation[c, i, j] + np.conj(perturbation[c, j, i])
                out[c, i, j] = quotients[c, i, j] * both * np.float32(0.5)
            gained += weights[c] * out[c, i, i].real
            slope += weights[c] * quotients[c, i, i]
    shift = 0.0 if fixed_mu else gained / slope  # of the Fermi level
    for c in range(blocks):
        for i in range(states):
            out[c, i, i] -= quotients[c, i, i] * shift
