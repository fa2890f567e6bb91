"""Short runs, and ways to look at them."""

import copy
from dataclasses import replace

import numpy as np

import ellpack
from sparsemd.dynamics.simulation import Simulation
from sparsemd.settings import Settings
from tests.samples import GAMMA

COSTS = ("seconds", "bytes_sent", "messages_sent", "collective", "products")  # columns that a resume may change


def start(atoms, **settings):
    usual = GAMMA | {"threads": 1, "seed": 1, "solver": "dense"}
    return Simulation(atoms, Settings(**usual | settings), ellpack.world())


def run(atoms, **settings):
    return list(start(atoms, **settings).steps())


def resumed(settings, step, poll=None):
    """The steps that follow the checkpoint of `step`."""
    return list(Simulation(None, settings, ellpack.world(), copy.deepcopy(step.checkpoint)).steps(poll))


def joined(first, *later):
    """The steps of several jobs as those of one run. A step that is made again takes over the events after it."""
    steps = list(first)
    for step in (step for job in later for step in job):
        number = int(step.row["step"])
        steps[number:] = [replace(step, events=events(steps[number:]) + step.events)]
    return [replace(step, frame=None) if step.extra_frame else step for step in steps[:-1]] + steps[-1:]


def column(steps, name):
    return np.array([step.row[name] for step in steps])


def events(steps):
    return [event for step in steps for event in step.events]


def assert_identical(found, expected):
    assert len(found) == len(expected) > 0 and events(found) == events(expected)
    for name in expected[0].row:
        if not name.startswith(COSTS):
            np.testing.assert_array_equal(column(found, name), column(expected, name), err_msg=name)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_equal(one.frame and vars(one.frame), other.frame and vars(other.frame))
