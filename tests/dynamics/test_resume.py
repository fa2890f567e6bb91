"""A run resumed from any of its checkpoints is, bit for bit, the run that went on."""

import numpy as np
import pytest
from ase.build import molecule

from sparsemd import InputError
from tests.dynamics.crossing import often_rearranged
from tests.dynamics.runs import assert_identical, column, events, joined, resumed, run, start
from tests.model.made_up import write_set
from tests.samples import HOT, breaking, collision, long_mixture, radical_in_gas, reactive, small_cell, water

SPARSE = {"solver": "sparse"}
VARIANTS = {
    "plain": {},
    "drawn seed": {"seed": None, "thermostat": "langevin"},
    "csvr": {"thermostat": "csvr"},
    "barostat": {"pressure": 2.0, "barostat_time": 100},
    "barostat, langevin, sparse": {"pressure": 2.0, "barostat_time": 100, "thermostat": "langevin", **SPARSE},
    "sparse": SPARSE,
    "spin": {"spin": True, "charge": 1, "electronic_temperature": 3000, "preconditioner": "exact"},
    "spin, sparse": {"spin": True, "charge": 1, "electronic_temperature": 3000, "preconditioner": "local", **SPARSE},
    "xl-matrix": {"dynamics": "xl-matrix"},
    "xl-matrix, sparse": {"dynamics": "xl-matrix", **SPARSE},
    "bomd, sparse": {"dynamics": "bomd", **SPARSE},
    "kernel switch": {"kernel": "constant", "kernel_switch_step": 6},
    "order 9, gap": {"dissipation_order": 9, "gap_every": 3, **SPARSE},
}


def checked_run(atoms, resume_from, **settings):
    simulation = start(atoms, frame_every=2, **settings)
    steps = list(simulation.steps())
    for step in resume_from:
        assert_identical(resumed(simulation.settings, steps[step]), steps[step + 1 :])
    return steps


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant(name):
    steps = checked_run(small_cell(), (0, 4, 8), steps=10, checkpoint_every=4, temperature=500, **VARIANTS[name])
    assert [step.row["step"] for step in steps if step.checkpoint] == [0, 4, 8, 10]
    assert all(
        isinstance(value, np.ndarray | np.number | int | float | str | list) for value in steps[8].checkpoint.values()
    )


def test_right_after_the_first_step_of_a_cluster():
    checked_run(molecule("CH3OH"), (1, 2), steps=4, checkpoint_every=1, temperature=500, **SPARSE)


@pytest.mark.parametrize("rule", ["adaptive", "rank-2"])
def test_between_two_preconditioner_builds(rule):
    options = {"preconditioner": "local", "preconditioner_update": rule, "timestep": 0.4, "guard": False}
    steps = checked_run(reactive(), (10,), steps=50, checkpoint_every=10, **options, **HOT)
    assert column(steps, "preconditioner_builds")[:11].any() and column(steps, "preconditioner_builds")[11:].any()


@often_rearranged()
def test_the_filter_of_a_long_box_follows_its_atoms():
    options = {"preconditioner": "local", "timestep": 0.2, "scf_tolerance": 0.02, **HOT, **SPARSE}
    steps = checked_run(long_mixture(6), (1,), steps=3, checkpoint_every=1, **options)
    before, after = steps[1].checkpoint, steps[3].checkpoint
    assert not np.array_equal(before["layout.order"], after["layout.order"])
    assert before["softness"].any() and np.array_equal(before["softness"], after["softness"])


def test_within_a_guarded_stretch():
    options = {"timestep": 0.8, "temperature": 2000, "guard_energy": 0.5, "thermostat": "csvr"}
    steps = checked_run(molecule("CH3OH"), (7, 14, 28), steps=60, checkpoint_every=7, **options)
    assert column(steps, "force_evaluations")[7] > 1 and events(steps[8:])


@pytest.mark.parametrize(
    ("guest", "settings"), [(collision(15), {"timestep": 1.0}), (breaking("O-H"), {"timestep": 0.4, "spin": True})]
)
def test_among_patches(guest, settings):
    steps = checked_run(radical_in_gas(4, guest), (4, 8), steps=12, checkpoint_every=4, **settings)
    assert column(steps, "patches")[9:].any()


@pytest.mark.parametrize("dynamics", ["xl", "xl-matrix"])
def test_across_a_new_order_of_the_atoms(dynamics):
    atoms = molecule("H2O")
    for place in range(1, 3):
        atoms += molecule("H2O")
        atoms.positions[-3:, 0] += 3.5 * place
    atoms.set_velocities(np.repeat([[0, 0.2, 0], [0, -0.4, 0], [0, 0.2, 0]], 3, axis=0))
    steps = checked_run(atoms, (56, 60), steps=64, checkpoint_every=4, timestep=0.4, dynamics=dynamics, **SPARSE)
    assert not np.array_equal(*(steps[step].checkpoint["layout.ordered_at"] for step in (56, 60)))
    energies = column(steps, "total_energy")
    assert np.ptp(energies[56:]) <= 1.5 * np.ptp(energies[:56]) and not events(steps)


def test_a_stop_on_request_leaves_a_checkpoint_and_the_run_can_be_extended():
    simulation = start(small_cell(), steps=30, temperature=300)
    first = list(simulation.steps(lambda row: row["step"] == 13))
    assert column(first, "step").tolist() == list(range(14)) and simulation.step == 13
    rest = resumed(simulation.settings, first[-1])
    assert resumed(simulation.settings, rest[-1]) == []
    more = resumed(simulation.settings.model_copy(update={"steps": 33}), rest[-1])
    assert_identical(joined(first, rest, more), run(small_cell(), steps=33, temperature=300))


GUARDED = {"timestep": 0.8, "temperature": 2000, "guard_energy": 0.5, "thermostat": "csvr", "steps": 45}


@pytest.mark.parametrize(
    "settings",
    [{}, {"preconditioner": "exact", "preconditioner_update": "never"}, {"dynamics": "xl-matrix", "pressure": 1.0}],
)
def test_a_run_that_is_stopped_after_every_step_is_the_unbroken_one(settings):
    atoms = molecule("CH3OH", cell=[6, 6, 6], pbc="pressure" in settings)
    simulation = start(atoms, **GUARDED, **settings)
    jobs = [list(simulation.steps(lambda _: True))]
    while jobs[-1][-1].row["step"] < GUARDED["steps"]:
        jobs.append(resumed(simulation.settings, jobs[-1][-1], lambda _: True))
    ends = [job[-1] for job in jobs]
    assert all(step.frame for step in ends) and min(np.diff(column(ends, "step"))) < -5, "the guard has gone back"
    assert_identical(joined(*jobs), run(atoms, **GUARDED, **settings))


def test_the_last_step_has_a_frame():
    every = run(small_cell(), temperature=300, frame_every=1, steps=7)
    steps = run(small_cell(), temperature=300, frame_every=3, stage=[{"steps": 2}, {"steps": 5}])
    assert [step.row["step"] for step in steps if step.frame] == [0, 3, 6, 7]
    np.testing.assert_equal(vars(steps[7].frame), vars(every[7].frame))


def test_a_checkpoint_takes_a_few_kilobytes_per_atom():
    last = run(water(), steps=2, temperature=300, preconditioner="local", dissipation_order=9, **SPARSE)[-1]
    assert sum(np.asarray(value).nbytes for value in last.checkpoint.values()) < 2000 * 96


def test_changed_parameters_are_noticed(tmp_path):
    simulation = start(molecule("H2"), steps=2, model=str(write_set(tmp_path)))
    steps = list(simulation.steps())
    write_set(tmp_path, polynomial=True)
    for step in (steps[0], steps[-1]):
        with pytest.raises(InputError, match="not those that the run was started with"):
            resumed(simulation.settings, step)
