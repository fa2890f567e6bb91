"""Dynamics with spin, where moments form and collapse, and what it cannot be combined with."""

import functools

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from sparsemd import InputError, simulate
from sparsemd.settings import Settings
from sparsemd.units import ASE_VELOCITY
from tests.dynamics.runs import column, resumed, run
from tests.samples import GAMMA, breaking, radical_in_gas
from tests.support import EXAMPLES, fault, parameters


@functools.cache
def ending(bond, **settings):
    steps = run(breaking(bond), spin=True, timestep=0.1, steps=120, **settings)
    assert np.ptp(column(steps, "conserved_energy")) < 0.02
    return steps[-1]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("bond", ["C-H", "C-N", "O-H"])
def test_a_breaking_bond_ends_as_with_an_scf_at_every_step(bond, solver):
    found, expected = ending(bond, solver=solver), ending(bond, dynamics="bomd")
    assert found.row["potential_energy"] == pytest.approx(expected.row["potential_energy"], abs=3e-3)
    assert found.frame.magmoms == pytest.approx(expected.frame.magmoms, abs=0.01)
    assert abs(found.frame.magmoms).sum() > 1.6


def test_methane_leaves_two_radicals():
    last = run(fault("methane-loses-h"), spin=True, timestep=0.1, steps=400)[-1]
    assert last.row["potential_energy"] == pytest.approx(-18.513, abs=2e-3)
    assert [last.frame.magmoms[[0, 2, 3, 4]].sum(), last.frame.magmoms[1]] == pytest.approx([1, -1], abs=2e-3)


def test_a_second_radical_long_after_the_first_has_gone():
    """Two H atoms approach as radicals, and bond. Much later they swing apart again, as nothing takes their energy."""
    atoms = molecule("H2")
    atoms.set_distance(0, 1, 2.2)
    steps = run(atoms, spin=True, timestep=0.05, steps=1000, frame_every=1)
    moments = np.array([abs(step.frame.magmoms).max() for step in steps])
    gone = np.flatnonzero(moments < 1e-6)
    assert moments[0] > 0.8 and len(gone) > 50 and moments[gone[0] :].max() == pytest.approx(moments[0], abs=0.01)


def test_a_radical_born_after_a_long_calm():
    steps = run(molecule("H2O"), spin=True, timestep=0.25, steps=300, frame_every=300, checkpoint_every=300)
    calm = steps[-1].checkpoint
    assert abs(steps[-1].frame.magmoms).max() < 1e-9
    calm["velocities"] = breaking("O-H").get_velocities() * ASE_VELOCITY
    settings = Settings(**GAMMA, spin=True, timestep=0.25, steps=340, threads=1, solver="dense", guard=False)
    last = resumed(settings, steps[-1])[-1]
    assert abs(last.frame.magmoms[1]) == pytest.approx(1, abs=0.01)


def test_in_a_large_box_the_moments_form_in_a_patch():
    steps = run(radical_in_gas(4, breaking("C-N")), spin=True, timestep=0.1, steps=120, solver="sparse")
    assert steps[-1].frame.magmoms[:7] == pytest.approx(ending("C-N", dynamics="bomd").frame.magmoms, abs=0.02)
    assert column(steps, "patches").any() and column(steps, "density_builds")[2:].max() == 1


def test_a_patch_may_cut_a_polymer():
    hydrogens = [[x, y, z] for x, y in ((0, 1.08), (1.27, -1.08)) for z in (0.88, -0.88)]
    places = [[0, 0.43, 0], [1.27, -0.43, 0], *hydrogens]
    chain = Atoms("C2H4", places, cell=[2.54, 12, 12], pbc=True).repeat((24, 1, 1))
    chain[2].momentum = [0, 2.7, 3.6]  # 10 eV, along its bond
    steps = run(chain, spin=True, timestep=0.25, steps=24, frame_every=24, solver="sparse")
    assert steps[-1].frame.magmoms[[0, 2]] == pytest.approx([0.85, -0.9], abs=0.06)
    assert column(steps, "patches").any() and column(steps, "force_evaluations").max() == 1
    assert np.ptp(column(steps, "conserved_energy")) < 0.05


def test_a_collapse_of_moments_needs_no_guard():
    settings = {"model": parameters("lanl1"), "electronic_temperature": 2000, "timestep": 0.1, "threads": 1}
    steps = list(simulate(EXAMPLES / "nitromethane-7-reactive.xyz", **settings, spin=True, guard=False, steps=400))
    energies = np.array([step.row["conserved_energy"] for step in steps])
    assert abs(steps[0].frame.magmoms).sum() > 1
    assert abs(energies - energies[0]).max() / 49 < 0.4e-3


def test_the_density_matrix_is_not_propagated_with_spin():
    with pytest.raises(InputError, match="xl-matrix cannot use spin"):
        next(simulate(EXAMPLES / "water-32.xyz", spin=True, dynamics="xl-matrix"))
