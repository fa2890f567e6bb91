"""Run on any number of ranks: saves all that the model gives for each system. Usage: ranks.py SET OUTPUT"""

import sys

import numpy as np

from ellpack.comm import world
from sparsemd.geometry.neighbours import Domain
from sparsemd.model.tight_binding import TightBinding
from tests.model.dense import model_options
from tests.model.systems import SYSTEMS, system


def everything(model, interactions, counted=None):
    """Every result, for made-up charges and densities. Only the rows of the `counted` atoms get a density."""
    n, q = np.random.default_rng(0).normal(0, 0.3, (2, model.space.size))
    constant, potential = interactions.linearise(n)
    density = np.cos(interactions.rows + interactions.columns + np.arange(model.channels)[:, None])
    if counted is not None:
        density *= np.isin(np.repeat(np.arange(model.space.atoms), model.orbital_counts), counted)[interactions.rows]
    results = (constant, potential, interactions.apply_hessian(n, q))
    return np.concatenate([*map(np.ravel, (*results, *interactions.forces(n, q, potential, density, density[0] ** 3)))])


def all_systems(folder, comm):
    """On three ranks, the middle one has no atoms."""
    results = []
    for name in SYSTEMS:
        structure, settings = system(name, folder)
        owned = np.split(np.array([3, 0, 4, 1, 2]), [2] * (comm.size - 1))[comm.rank]
        rows = np.union1d(owned, [1]) if len(owned) else owned
        model = TightBinding(structure.numbers, model_options(**settings))
        results.append(
            everything(model, model.workspace(structure, Domain(comm, owned, rows), 1e-4).at(structure), owned)
        )
    return np.concatenate(results)


if __name__ == "__main__":
    np.save(f"{sys.argv[2]}/{world().rank}.npy", all_systems(sys.argv[1], world()))
