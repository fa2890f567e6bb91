"""Stages follow each other as one run, and resume exactly."""

import numpy as np
import pytest

from tests.dynamics.runs import assert_identical, column, resumed, run, start
from tests.samples import PROTOCOL, small_cell


@pytest.mark.parametrize(
    "settings",
    [{}, {"solver": "sparse", "spin": True, "charge": 1, "electronic_temperature": 2000}, {"dynamics": "xl-matrix"}],
)
def test_a_protocol_resumes_exactly_from_any_step(settings):
    simulation = start(small_cell(), temperature=300, stage=PROTOCOL, checkpoint_every=3, frame_every=2, **settings)
    steps = list(simulation.steps())
    assert column(steps, "stage").tolist() == [0, *np.repeat(range(len(PROTOCOL)), 2)]
    assert np.diff(column(steps, "time")) == pytest.approx(
        np.repeat([one.get("timestep", 0.25) for one in PROTOCOL], 2)
    )
    assert abs(np.diff(column(steps, "conserved_energy"))).max() < 5e-3 < np.ptp(column(steps, "total_energy")) / 10
    for at in (2, 3, 8, 9) if settings else (0, 2, 3, 4, 6, 8, 9, 10):
        assert_identical(resumed(simulation.settings, steps[at]), steps[at + 1 :])


@pytest.mark.parametrize(
    "settings",
    [
        {"thermostat": "langevin", "pressure": 1.0, "barostat": "full"},
        {"shock": "hugoniostat", "pressure": 5.0},
        {"strain_rate": (-3, 0, 0), "dynamics": "bomd"},
    ],
)
def test_two_stages_that_are_alike_make_one(settings):
    whole = run(small_cell(), temperature=300, steps=6, **settings)
    halves = run(small_cell(), temperature=300, stage=[{"steps": 3}] * 2, **settings)
    for name in ("conserved_energy", "temperature", "volume", "time"):
        assert column(halves, name).tolist() == column(whole, name).tolist()


def test_a_stage_changes_settings_for_itself_alone():
    tables = [{"steps": 2, "pressure": "none", "frame_every": 1, "dynamics": "bomd"}, {"steps": 4}]
    steps = run(small_cell(), temperature=300, pressure=1.0, frame_every=3, stage=tables)
    assert (np.diff(column(steps, "volume")) != 0).tolist() == [False] * 2 + [True] * 4
    assert [step.row["step"] for step in steps if step.frame] == [0, 1, 2, 3, 6]
    assert not column(steps, "kernel_rank")[:3].any() and column(steps, "kernel_rank")[3:].all()


def test_a_later_stage_keeps_the_velocities_unless_it_says_otherwise():
    tables = [
        {"steps": 1},
        {"steps": 1},
        {"steps": 1, "temperature": 2000, "keep_velocities": False},
    ]
    steps = run(small_cell(), temperature=300, timestep=0.01, stage=tables)
    assert column(steps, "temperature") == pytest.approx([300, 300, 300, 2000], rel=0.02)
    assert np.ptp(column(steps, "conserved_energy")) < 1e-5


def test_more_steps_do_not_stretch_a_ramp():
    simulation = start(small_cell(), steps=4, checkpoint_every=2, shock="hugoniostat", pressure=2, pressure_end=6)
    steps = list(simulation.steps())
    longer = resumed(simulation.settings.model_copy(update={"steps": 6}), steps[2])
    assert_identical(longer[:1], steps[3:4])
    assert longer[1].row["total_energy"] == steps[4].row["total_energy"]
    assert column(longer, "rayleigh_pressure") == pytest.approx([4.5, 5.5, 6, 6])
