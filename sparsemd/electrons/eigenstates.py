"""Thermal occupation of the eigenstates of dense matrices, and their canonical response."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..errors import CalculationError
from .interface import Filling

SINGULAR_OVERLAP = (
    "The overlap matrix is not positive definite, so some atoms are far too close. "
    "Check the structure; in a run, shorten the timestep."
)


def _fermi(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, x))


def _fermi_level(energies: np.ndarray, states: float, thermal_energy: float, guess: float) -> float:
    """Newton's method on ln(electrons above / holes below), which stays well scaled in any gap, within a bracket."""
    levels = np.sort(energies, axis=None) / thermal_energy
    full = min(round(states), len(levels))
    extra = states - full if abs(states - full) > 1e-12 else 0.0
    if not extra and full in (0, len(levels)):
        return thermal_energy * (levels[-1] + 40 if full else levels[0] - 40)
    sides = (np.append(levels[full:], np.inf), np.append(levels[:full], -np.inf))
    surplus = [np.log(part) if part > 0 else -np.inf for part in (-extra, extra)]
    low, high = levels[max(full - 1, 0)] - 60, levels[min(full, len(levels) - 1)] + 60
    mu = guess / thermal_energy if low < guess / thermal_energy < high else (low + high) / 2
    for _ in range(200):
        error = slope = 0.0
        for sign, side, more in zip((1, -1), sides, surplus, strict=True):
            logs = -np.logaddexp(0, sign * (side - mu))
            top = max(logs.max(), more)
            shares = np.exp(logs - top)
            total = shares.sum() + np.exp(more - top)
            error += sign * (top + np.log(total))
            slope += shares @ (1 - np.exp(logs)) / total
        low, high = (low, mu) if error > 0 else (mu, high)
        step = -error / max(slope, 1e-300)
        if abs(step) < 1e-6 or high - low < 1e-11:
            return float(thermal_energy * np.clip(mu + step, low, high))
        mu = mu + step if low < mu + step < high else (low + high) / 2
    return float(thermal_energy * mu)


class Eigenstates:
    """Solves H C = S C ε for each channel's H, and fills the states up to one Fermi level."""

    def __init__(self, hamiltonians: np.ndarray, overlap: np.ndarray, filling: Filling, guess: float = np.nan) -> None:
        if not np.isfinite(hamiltonians.sum()):
            raise CalculationError("The Hamiltonian is not finite: the charges have diverged. Shorten the timestep.")
        solutions = [lapack.dsygvd(hamiltonian.T, overlap.T) for hamiltonian in hamiltonians]
        if any(status for _, _, status in solutions):
            raise CalculationError(SINGULAR_OVERLAP)
        self.filling = filling
        self._cached_quotients: dict[np.dtype, np.ndarray] = {}
        self.energies = np.array([energies for energies, _, _ in solutions])  # (channels, states)
        self.vectors = np.array([vectors for _, vectors, _ in solutions])  # (channels, orbitals, states)
        thermal_energy = filling.thermal_energy
        self.chemical_potential = _fermi_level(
            self.energies, filling.electrons / filling.capacity, thermal_energy, guess
        )
        self._x = x = (self.energies - self.chemical_potential) / thermal_energy
        self.occupations = filling.capacity * _fermi(x) * (x < 40)  # without denormal numbers, which are slow
        entropy = np.log1p(np.exp(-abs(x))) + abs(x) * _fermi(abs(x))
        self.entropy_term = filling.capacity * thermal_energy * float(entropy.sum())
        self.free_energy = float((self.occupations * self.energies).sum()) - self.entropy_term

    @property
    def gap(self) -> float:
        """Between the last state that the electrons would fill at zero temperature and the next."""
        levels = np.sort(self.energies, axis=None)
        filled = int(np.ceil(self.filling.electrons / self.filling.capacity - 1e-9))
        return float(levels[filled] - levels[filled - 1]) if 0 < filled < len(levels) else float("nan")

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """C diag(weights) Cᵀ for each channel, for weights that vanish with the occupations."""
        used = self.vectors[:, :, : np.count_nonzero(self.occupations, axis=1).max()]
        return (used * weights[:, None, : used.shape[2]]) @ used.transpose(0, 2, 1)

    def _quotients(self, dtype: np.dtype) -> np.ndarray:
        """(f_i − f_j)/(ε_i − ε_j), in a form that loses no digits where the energies nearly coincide."""
        if dtype not in self._cached_quotients:
            # With x_i ≤ x_j, f_i − f_j = f_i (1 − f_j) (1 − exp(x_i − x_j)). The floor keeps out denormal numbers.
            x, full, empty = (
                np.asarray(part, dtype) for part in (self._x, *_fermi(np.minimum([self._x, -self._x], 34)))
            )
            apart = abs(x[:, :, None] - x[:, None, :]) + dtype.type(1e-30)
            products = full[:, :, None] * empty[:, None, :]
            quotients = np.maximum(products, products.transpose(0, 2, 1)) * np.expm1(-np.minimum(apart, 40)) / apart
            self._cached_quotients[dtype] = quotients * dtype.type(self.filling.capacity / self.filling.thermal_energy)
        return self._cached_quotients[dtype]

    def response(self, perturbation: np.ndarray, fixed_mu: bool = False) -> np.ndarray:
        """The change of the occupation matrix for a change of H, both (channels, states, states) in the eigenbasis."""
        quotients = self._quotients(perturbation.dtype)
        change = quotients * perturbation
        if not fixed_mu:
            slopes, diagonal = np.einsum("cii->ci", quotients), np.einsum("cii->ci", change)
            diagonal -= slopes * (diagonal.sum() / slopes.sum())
        return change
