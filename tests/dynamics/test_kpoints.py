"""Runs on a mesh of k-points, and a mesh that follows the cell."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from sparsemd import RunReader, simulate
from sparsemd.cli.main import main
from tests.dynamics.runs import assert_identical, column, events, resumed, run, start
from tests.samples import ground_state, small_cell


@pytest.mark.parametrize("options", [{}, {"dynamics": "xl-matrix"}, {"solver": "sparse", "threshold": 1e-8}])
def test_a_run_on_a_mesh_is_that_of_copies_that_move_alike(options):
    atoms = small_cell()
    atoms.set_velocities(np.random.default_rng(1).normal(0, 0.03, (len(atoms), 3)))
    common = {"steps": 10, "keep_velocities": True, "ewald_accuracy": 1e-7, "kernel_tolerance": 0.01}
    found = run(atoms, kpoints=(3, 1, 1), **common, **options)[-1]
    expected = run(atoms.repeat((3, 1, 1)), kpoints=(1, 1, 1), **common)[-1]
    assert found.frame.positions == pytest.approx(expected.frame.positions[: len(atoms)], abs=1e-5)
    assert found.row["potential_energy"] == pytest.approx(expected.row["potential_energy"] / 3, abs=1e-4)


def test_a_crystal_conserves_its_energy_and_records_its_mesh(tmp_path):
    atoms, path = bulk("C", "diamond", 3.56), tmp_path / "run.h5"
    steps = list(simulate(atoms, path, temperature=1000, seed=1, steps=60, threads=1))
    assert steps[0].row["potential_energy"] == pytest.approx(ground_state(atoms, kpoints=(14,) * 3).energy, abs=3e-3)
    assert np.ptp(column(steps, "conserved_energy")) < 0.003 * np.ptp(column(steps, "kinetic_energy"))
    assert main(["resume", str(path), "--steps", "62"]) == 0
    with RunReader(path) as recorded:
        assert tuple(recorded.settings["kpoints"]) == ground_state(atoms, kpoints="auto").kpoints


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_cell_that_is_squeezed_gets_more_points_without_a_jump_and_resumes_alike(solver):
    atoms = molecule("H2O", cell=[8, 8, 6.5], pbc=True)
    squeeze = {"strain_rate": (0, 0, -20), "steps": 160, "checkpoint_every": 20, "frame_every": 160}
    simulation = start(atoms, kpoints="auto", solver=solver, **squeeze)
    steps = list(simulation.steps())
    changes = [event.step for event in events(steps) if event.kind == "kpoints"]
    assert simulation.settings.kpoints == (1, 1, 1) and changes
    last = Atoms(atoms.numbers, steps[-1].frame.positions, cell=steps[-1].frame.cell, pbc=True)
    converged, gamma = (ground_state(last, kpoints=(1, 1, n)).energy for n in (12, 1))
    assert abs(steps[-1].row["potential_energy"] - converged) < 5e-3 < abs(gamma - converged) / 10
    jumps = np.diff(column(steps, "conserved_energy"))
    assert abs(jumps[changes]).max() < 0.1 * abs(np.diff(column(steps, "potential_energy"))[changes]).max()
    for step in (changes[0] - 20, changes[0]):
        assert_identical(resumed(simulation.settings, steps[step]), steps[step + 1 :])
