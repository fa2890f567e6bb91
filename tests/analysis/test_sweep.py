from types import SimpleNamespace

import numpy as np
import pytest

from ellpack import arena
from sparsemd.analysis.estimates import Estimate
from sparsemd.analysis.kinetics import Point, arrhenius
from sparsemd.analysis.page import Banner, Finding
from sparsemd.analysis.peak_memory import PeakMemory
from sparsemd.analysis.replicas import activation_finding
from sparsemd.analysis.shocks import STATE
from sparsemd.analysis.sweep import Trial, advice, errors_against, hugoniot, loosest_threshold, sweep_page


def trials(errors, failed=()):
    return [
        Trial(f"{value:g}", value, "", "failed" if value in failed else "done", "", {"force_error": error}, None)
        for value, error in errors.items()
    ]


def test_errors_are_the_worst_over_the_geometries():
    zero, off = np.zeros((4, 3)), np.zeros((4, 3))
    off[2, 1] = -0.012
    errors = errors_against([(-10.0, zero), (-11.0, zero)], [(-10.002, zero + 0.001), (-10.999, off)])
    assert errors == pytest.approx({"force_error": 0.012, "force_error_rms": 0.012 / 12**0.5, "energy_error": 0.5})


@pytest.mark.parametrize(("goal", "failed", "expected"), [(1e-3, (), 1e-5), (1e-3, (1e-5,), 1e-6), (1e-9, (), 0)])
def test_the_loosest_finished_threshold_within_the_goal_is_named(goal, failed, expected):
    found = trials({1e-5: 9e-4, 0: 0, 1e-4: 2e-2, 1e-6: 1e-4}, failed)
    assert loosest_threshold(found, goal).value == expected
    assert f"{expected:g}" in advice(found, goal).title
    assert advice(found, goal).grade == ("good" if expected else "caution")
    assert advice(found, goal).title.encode() in sweep_page("threshold", found, "", goal).html()


def test_one_value_is_no_study():
    assert loosest_threshold(trials({1e-4: 0}), 1e-3) is None
    assert advice(trials({1e-4: 0}), 1e-3).grade == "unknown"


def test_only_shocks_of_different_strengths_make_a_hugoniot():
    def shocked(speed):
        state = dict.fromkeys(STATE, 0.5) | {"shock_speed": speed, "particle_speed": speed / 2}
        digest = SimpleNamespace(shocks=[SimpleNamespace(state=state, finding=Finding("", "good", ""))])
        return Trial(str(speed), speed, "", "done", "", {}, digest)

    found = {name: [item.name for item in hugoniot(name, [shocked(4), shocked(6)])] for name in ("pressure", "model")}
    assert found["model"] == ["hugoniot_states"] and "hugoniot_us_up" in found["pressure"]


@pytest.mark.parametrize("grade", ["good", "caution", "bad"])
def test_an_activation_energy_is_no_better_than_its_runs(grade):
    rates = {kelvin: 1e14 * np.exp(-11604.5 / kelvin) for kelvin in (2000, 2500, 3000)}
    fit = arrhenius([Point(kelvin, Estimate(rate, rate / 1.1, rate * 1.1)) for kelvin, rate in rates.items()])
    runs = [SimpleNamespace(verdict=Banner(Finding("", each, ""))) for each in ("good", grade)]
    assert activation_finding("decay", fit, {"all": runs}).grade == grade


def test_the_peak_of_memory_is_that_of_its_own_block():
    with PeakMemory() as large:
        held = np.ones(25_000_000)
    del held
    with PeakMemory() as small:
        pass
    assert large.bytes - small.bytes == pytest.approx(200e6, rel=0.1)


def test_the_peak_leaves_out_what_earlier_matrices_left_for_reuse():
    with PeakMemory() as large:
        arena.take(200_000_000)[:] = 1
    with PeakMemory() as small:
        pass
    assert large.bytes - small.bytes > 120e6
