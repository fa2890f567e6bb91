"""Copies of one box move independently of each other."""

import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms

from sparsemd import simulate
from sparsemd.dynamics.copies import is_repeated
from sparsemd.units import ASE_VELOCITY
from tests.dynamics.runs import assert_identical, column, resumed, start
from tests.samples import radical_in_gas, small_cell


def warm(atoms, drift=0.0):
    momenta = np.random.default_rng(0).normal(size=(len(atoms), 3)) * np.sqrt(0.05 * atoms.get_masses())[:, None]
    atoms.set_momenta(momenta)
    atoms.set_velocities(atoms.get_velocities() - momenta.sum(axis=0) / atoms.get_masses().sum() + drift)
    return atoms


def steps_of(atoms, **settings):
    return list(simulate(atoms, **{"steps": 0, "seed": 1, "threads": 1, "frame_every": 1} | settings))


def likeness(frame, copies=2):
    """The correlation between the velocities of the first two copies."""
    return np.corrcoef(frame.velocities.reshape(copies, -1)[:2])[0, 1]


@pytest.mark.parametrize("settings", [{}, {"temperature": 900, "thermostat": "csvr", "keep_velocities": True}])
@pytest.mark.parametrize("beforehand", [False, True])
def test_copies_get_velocities_of_their_own_at_the_same_temperature(settings, beforehand):
    atoms = warm(small_cell(), drift=0.01)
    whole = atoms.repeat((3, 1, 1))
    (step,) = steps_of(whole, **settings) if beforehand else steps_of(atoms, repeat=(3, 1, 1), **settings)
    assert abs(likeness(step.frame, 3)) < 0.6
    assert step.row["kinetic_energy"] == pytest.approx(whole.get_kinetic_energy(), rel=1e-3)
    assert np.average(step.frame.velocities, 0, whole.get_masses()) == pytest.approx(0.01 * ASE_VELOCITY, rel=1e-2)


def test_they_follow_the_seed_and_leave_fixed_atoms_fixed():
    atoms = warm(small_cell())
    atoms.set_constraint(FixAtoms([0, 7]))
    one, again, other = (steps_of(atoms, repeat=(2, 1, 1), seed=seed)[0].frame.velocities for seed in (1, 1, 2))
    assert one.tolist() == again.tolist() != other.tolist()
    assert np.flatnonzero(~one.any(axis=1)).tolist() == [0, 7, 10, 17]


def test_copies_that_start_from_rest_part_as_soon_as_they_move():
    settings = {"repeat": (2, 1, 1), "steps": 42, "timestep": 0.5, "checkpoint_every": 10, "frame_every": 1}
    simulation = start(small_cell().repeat((2, 1, 1)), **settings, seed=None)
    steps = list(simulation.steps())
    assert not steps[0].frame.velocities.any() and likeness(steps[2].frame) < 0.9
    assert abs(likeness(steps[42].frame)) < 0.6 and np.ptp(column(steps, "conserved_energy")) < 0.02
    assert simulation.settings.seed == 0
    assert_identical(resumed(simulation.settings, steps[10]), steps[11:])


def test_keep_velocities_alone_keeps_those_of_copies():
    whole = warm(small_cell()).repeat((2, 1, 1))
    (step,) = steps_of(whole, keep_velocities=True)
    assert step.frame.velocities == pytest.approx(whole.get_velocities() * ASE_VELOCITY)


def test_ordered_motion_is_not_taken_for_copies():
    crystal, gas = bulk("C", cubic=True).repeat((6, 1, 1)), radical_in_gas(3, "N2")
    wave = np.sin(2 * np.pi * crystal.get_scaled_positions()[:, :1]).round(9) * [0.3, 1, 0]
    for velocities in (0.0, 0.1, wave, np.tile([[1, 1, 0], [-1, -1, 0]], (24, 1))):
        crystal.set_velocities(np.broadcast_to(velocities, (48, 3)))
        assert not is_repeated(crystal)
    gas.set_velocities(np.random.default_rng(0).normal(size=(len(gas) // 2, 3)).repeat(2, axis=0))
    assert not is_repeated(gas) and is_repeated(warm(gas).repeat((1, 2, 3)))
