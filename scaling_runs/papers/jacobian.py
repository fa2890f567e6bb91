"""The Jacobian J of the residual, and what it says about the stability of the extended charges."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from ase import Atoms
from harness import GAMMA, Run

import ellpack
from sparsemd.consistency.scf import ScfOptions, SelfConsistency
from sparsemd.dynamics import history
from sparsemd.dynamics.setup import make_system, options_of
from sparsemd.geometry.checks import checked_structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings
from sparsemd.systems.charges import ChargeSolution

ORDER = Settings().dissipation_order


def ground_state(atoms: Atoms, **settings: Any) -> ChargeSolution:
    """Its vectors are in the solver's order of the atoms."""
    chosen, whole, ledger = Settings(threads=1, **GAMMA | settings), checked_structure(atoms), Ledger()
    system = make_system(whole, chosen, ellpack.world(), ledger)
    surface = system.at(system.share.own(whole))
    converge = SelfConsistency(options_of(ScfOptions, chosen), system.tolerated, ledger, np.nan)
    return cast(ChargeSolution, surface.self_consistent(surface.guess(None), converge))


def jacobian(atoms: Atoms, **settings: Any) -> np.ndarray:
    solution = ground_state(atoms, solver="dense", **settings)
    return np.transpose([solution.apply_jacobian(solution.x.like(unit)).local for unit in np.eye(len(atoms))])


def stiffness(matrix: np.ndarray) -> float:
    """The largest eigenvalue of −J. The least is 1."""
    return float(np.linalg.eigvals(-matrix).real.max())


def stiffnesses(atoms: Atoms, run: Run, **settings: Any) -> np.ndarray:
    """In each frame of a run of these atoms."""
    frames = (Atoms(atoms.numbers, positions, cell=atoms.cell, pbc=True) for positions in run.frames["position"])
    return np.array([stiffness(jacobian(frame, **settings)) for frame in frames])


def stability_bound() -> float:
    """The largest eigenvalue of K J that the Verlet step bears. At the bound a mode changes its sign in every step."""
    kappa, alpha, coefficients = history.DISSIPATION[ORDER]
    return float(4 + alpha * np.polyval(coefficients[::-1], -1)) / kappa


def growth(matrix: np.ndarray, kernel: Callable[[np.ndarray], np.ndarray], steps: int) -> float:
    """How fast a small error of the charges grows while the nuclei stand still: the mean of its ln per step.

    `kernel` gives K f. The error starts as noise, and the first third of the steps is left out.
    """
    past, logs = [np.random.default_rng(0).normal(size=len(matrix))] * (ORDER + 1), []
    for _ in range(steps):
        error = history.advance(past, kernel(matrix @ past[0]))
        past = [error - error.mean(), *past[:-1]]
        size = np.linalg.norm(past)
        past = [one / size for one in past]
        logs.append(np.log(size))
    return float(np.mean(logs[steps // 3 :]))
