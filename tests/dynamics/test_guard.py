"""Runs in trouble, with the guard and without."""

import numpy as np
import pytest
from ase.build import molecule

from sparsemd import CalculationError
from tests.dynamics.runs import assert_identical, column, events, run, start
from tests.samples import HOT, breaking, collision, radical_in_gas, reactive, small_cell

TOO_FAST = {"timestep": 1.3, "steps": 30, **HOT}


def test_a_blow_up_names_cause_and_cure_after_the_good_steps():
    good = []
    with pytest.raises(CalculationError, match=r"blew up at step \d+.*timestep below 1.3 fs.*the guard") as failure:
        for step in start(reactive(), guard=False, **TOO_FAST).steps():
            good.append(step)
    assert f"at step {len(good)}:" in str(failure.value)
    assert np.isfinite(column(good, "total_energy")).all()


def test_the_guard_rescues_that_run_on_the_same_time_grid():
    steps = run(reactive(), **TOO_FAST)
    assert column(steps, "step").tolist() == list(range(31))
    assert column(steps, "time") == pytest.approx(1.3 * np.arange(31))
    assert [step.row["step"] for step in steps if step.frame] == [0, 10, 20, 30]
    assert np.ptp(column(steps, "conserved_energy")) / 49 < 0.01
    assert events(steps) and all(event.kind == "guard" and "Went back" in event.message for event in events(steps))
    assert all(event.step == step.row["step"] for step in steps for event in step.events)
    assert column(steps, "force_evaluations").sum() > 60


def test_a_tight_limit_holds_the_energy():
    options = {"steps": 60, "timestep": 0.8, "temperature": 2000}
    free, held = run(molecule("CH3OH"), guard=False, **options), run(molecule("CH3OH"), guard_energy=0.5, **options)
    strays = [1000 / 6 * abs(column(one, "total_energy") - one[0].row["total_energy"]).max() for one in (free, held)]
    assert strays[0] > 1.5 and strays[1] < 0.6
    assert "conserved energy strayed" in events(held)[0].message


@pytest.mark.parametrize("settings", [{}, {"thermostat": "langevin", "pressure": 0.0}, {"solver": "sparse"}])
def test_a_healthy_run_is_left_alone(settings):
    guarded, free = (run(small_cell(), steps=25, temperature=600, guard=on, **settings) for on in (True, False))
    assert not events(guarded)
    assert_identical(guarded, free)


def test_the_guard_gives_up_on_what_no_shorter_step_cures():
    atoms = molecule("H2O")
    atoms.set_velocities([[0, 0, 0], [0, 5000, 0], [0, 0, 0]])
    with pytest.raises(CalculationError, match="blew up at step 1"):
        run(atoms, steps=5)


@pytest.mark.parametrize("sites", [4, 9])
def test_a_burst_is_noticed_and_crossed_locally_in_a_box_of_any_size(sites):
    """The threshold is tight, since truncation would move the energy of the whole gas by more than the burst does."""
    settings = {"timestep": 1.0, "steps": 14, "frame_every": 14, "solver": "sparse", "threshold": 1e-7}
    steps = run(radical_in_gas(sites, collision(15)), **settings)
    fine = run(collision(15), timestep=0.05, steps=280, frame_every=280)
    assert events(steps) and all("Repaired the atoms around it" in event.message for event in events(steps))
    assert np.ptp(column(steps, "conserved_energy")) < 0.1
    assert column(steps, "force_evaluations").sum() <= 17 and column(steps, "density_builds")[2:].mean() < 2.2
    assert steps[-1].frame.positions[:5] == pytest.approx(fine[-1].frame.positions, abs=0.1)


def test_without_the_guard_that_burst_is_not_survived():
    with pytest.raises(CalculationError, match="blew up"):
        run(radical_in_gas(4, collision(15)), timestep=1.0, steps=14, guard=False)


def test_a_burst_in_the_very_first_step_is_noticed_too():
    atoms = radical_in_gas(4, breaking("O-H"))
    free, guarded = (run(atoms, timestep=0.6, steps=1, guard=on) for on in (False, True))
    errors = [np.ptp(column(steps, "conserved_energy")) for steps in (free, guarded)]
    assert errors[0] > 0.2 and errors[1] < 0.05 and events(guarded)[0].step == 1
