"""Shocks against their equations as published, and against a solid whose Hugoniot is known in closed form."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from sparsemd import CalculationError
from sparsemd.dynamics.ensemble.msst import PUSH
from sparsemd.geometry.structure import Structure
from sparsemd.units import AMU, BOLTZMANN, GIGAPASCAL
from tests.dynamics.runs import column, run
from tests.dynamics.toy import CUBE, MASSES, VOLUME, Toy, chain, cold_energy, cold_pressure, ideal_gas, solid
from tests.samples import small_cell, water

MASS = AMU * MASSES.sum()


def swinging(structure):
    """The solid, around a molecule whose vibration makes the stress swing."""
    return tuple(map(sum, zip(chain(structure), solid(structure), strict=True)))


def test_msst_follows_the_equations_of_reed():
    """In Reed's own variables, with the mass and the viscosity that the manual states, by Runge and Kutta."""

    speed, frequency, masses = 0.09, 2 * np.pi / 100, AMU * MASSES[:, None]
    toy = Toy(swinging, shock="msst", shock_speed=9, shock_axis="y", barostat_time=100)
    inertia, viscosity = (MASS / VOLUME * speed / frequency) ** 2, MASS / VOLUME * speed**2 / frequency

    def forces_and_stress(volume, x, v):
        _, forces, virial = swinging(Structure(None, x, CUBE * [1, volume / VOLUME, 1]))
        return forces, (MASSES @ v[:, 1] ** 2 * AMU - virial[1, 1]) / volume

    def rates(_, y):
        (volume, rate), (x, v) = y[:2], y[2:].reshape(2, -1, 3)
        (forces, stress), along = forces_and_stress(volume, x, v), np.array([0, rate / volume, 0])
        push = stress - stress_0 - MASS * speed**2 * (VOLUME - volume) / VOLUME**2 - viscosity * rate / volume
        heating = viscosity * rate**2 / (volume * (masses * v**2).sum())
        return [rate, push * MASS / inertia, *(v + along * x).flat, *(forces / masses + (heating - along) * v).flat]

    first = forces_and_stress(VOLUME, toy.state.structure.positions, toy.state.velocities.local)[1]
    held = toy.run(800, 0.0625)  # for half of barostat_time
    assert held["volume"] == pytest.approx(VOLUME, rel=1e-12)
    stress_0 = np.trapezoid([first, *held["pressure_yy"] * GIGAPASCAL]) / 800
    x, v, rate = toy.state.structure.positions, toy.state.velocities.local, -PUSH * frequency * VOLUME
    left = 1 - inertia / MASS * rate**2 / (masses * v**2).sum()
    start, times = [VOLUME, rate, *x.flat, *(v * left**0.5).flat], 0.05 * np.arange(1, 1801)
    expected = solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    assert expected.min() < 0.8 * VOLUME
    assert toy.run(len(times), 0.05)["volume"] == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("temperature", [0, 300])
@pytest.mark.parametrize("shock", ["msst", "hugoniostat"])
def test_both_reach_the_hugoniot(shock, temperature):
    """Nothing scatters the particles, so only their motion along the shock adds to the stress."""
    toy, speed = Toy(solid, temperature=temperature), 0.06
    heat_0, along_0 = 4.5 * BOLTZMANN * temperature, AMU * MASSES @ toy.state.velocities.local[:, 0] ** 2
    options = {"shock_speed": 100 * speed} if shock == "msst" else {"pressure": 8.0}
    rows = Toy(solid, temperature=temperature, shock=shock, barostat_time=100, thermostat_time=20, **options).run(
        900, 1.0
    )
    volume, stress = rows["volume"][-1], rows["pressure_xx"][-1] * GIGAPASCAL
    stress_0, energy = along_0 / VOLUME, heat_0 + (stress + along_0 / VOLUME) * (VOLUME - volume) / 2

    def rayleigh(volume):
        return stress_0 + MASS * speed**2 * (VOLUME - volume) / VOLUME**2

    assert stress == pytest.approx(rayleigh(volume) if shock == "msst" else 8 * GIGAPASCAL, rel=1e-4)
    assert rows["rayleigh_pressure"][-1] == pytest.approx(stress / GIGAPASCAL, rel=1e-4)
    assert rows["hugoniot_energy"][-1] == pytest.approx(energy) and volume < 0.7 * VOLUME
    if temperature:
        assert rows["kinetic_energy"][-1] == pytest.approx(energy - cold_energy(volume), rel=1e-3)
    else:
        goal = rayleigh if shock == "msst" else lambda _: 8 * GIGAPASCAL
        assert volume == pytest.approx(brentq(lambda v: cold_pressure(v) - goal(v), 20, 90), rel=1e-4)


def test_below_the_speed_of_sound_the_cell_neither_collapses_nor_expands():
    rows = Toy(solid, shock="msst", shock_speed=1.0, barostat_time=100).run(800, 1.0)
    assert rows["volume"].min() > 0.97 * VOLUME and rows["volume"].max() < 1.001 * VOLUME
    assert np.ptp(rows["conserved_energy"]) < 1e-4


def test_a_shock_that_nothing_stops_ends_with_its_cause():
    with pytest.raises(CalculationError, match="shock_speed"):
        Toy(ideal_gas, temperature=0, shock="msst", shock_speed=5.0, barostat_time=100).run(800, 1.0)


@pytest.mark.parametrize("shock", [{"shock": "msst", "shock_speed": 5}, {"shock": "hugoniostat", "pressure": 3}])
def test_a_shock_forms_whatever_the_stress_of_its_first_instant(shock):
    """The molecule starts stretched, so the first stress lies far below the mean."""
    options = {"spread": 0.25, "barostat_time": 200}
    mean = Toy(swinging, **options).run(1500, 0.5)["pressure_xx"].mean()
    rows = Toy(swinging, **options, **shock).run(1500, 0.5)
    assert rows["pressure_xx"][0] < mean - 1
    assert rows["unshocked_pressure"][-1] == pytest.approx(mean, abs=0.3)
    assert rows["volume"][-300:].mean() < 0.85 * VOLUME


def test_a_cell_that_falls_back_measures_on_until_the_shock_forms():
    """Here the stress at V₀ rises after P₀ has been taken, as it may in a box that is still settling."""
    rise = [0.0]

    def settling(structure):
        energy, forces, virial = solid(structure)
        return energy - rise[0] * (structure.volume - VOLUME), forces, virial - rise[0] * structure.volume * np.eye(3)

    toy = Toy(settling, temperature=300, shock="msst", shock_speed=5, barostat_time=100)
    before = toy.run(50, 1.0)["unshocked_pressure"][-1]
    rise[0] = 0.6 * GIGAPASCAL
    rows = toy.run(1200, 1.0)
    assert rows["volume"][-1] < 0.8 * VOLUME and before + 0.3 < rows["unshocked_pressure"][-1] < before + 0.6
    assert np.ptp(rows["conserved_energy"]) < 2e-3


SHOCK = {"shock": "msst", "shock_speed": 9.0, "barostat_time": 5}  # whose means take 2.5 fs, or ten steps


def mean_over(steps, name, first, last):
    return np.trapezoid(column(steps, name)[first : last + 1]) / (last - first)


def test_a_shock_starts_from_the_means_of_the_stage_before_and_goes_on_across_stages():
    bath = {"steps": 20, "thermostat": "langevin", "thermostat_time": 50}
    stages = [bath, {"steps": 3, **SHOCK}, {"steps": 3, **SHOCK}, {"steps": 3, **SHOCK, "shock_speed": 12.0}]
    steps = run(small_cell(), temperature=300, stage=stages)
    start, volume = column(steps, "unshocked_pressure"), column(steps, "volume")
    assert np.isnan(start[:21]).all() and np.ptp(column(steps, "pressure_xx")[10:21]) > 0.1
    assert start[21:27] == pytest.approx(mean_over(steps, "pressure_xx", 10, 20), abs=0.02) and start[27] != start[26]
    work = (column(steps, "pressure_xx") + start) * GIGAPASCAL * (volume[0] - volume) / 2
    energy = mean_over(steps, "total_energy", 10, 20)
    assert (column(steps, "hugoniot_energy") - work)[21:27] == pytest.approx(energy, abs=3e-3)
    assert abs(steps[20].row["total_energy"] - energy) > 0.01
    assert volume[21] < volume[20] and volume[29] == volume[26]
    whole = run(small_cell(), temperature=300, stage=[bath, {"steps": 6, **SHOCK}])
    assert volume[:27].tolist() == column(whole, "volume").tolist()


@pytest.mark.parametrize(
    "before, own",
    [({"strain_rate": (5, 0, 0)}, {}), ({}, {"keep_velocities": False, "temperature": 900})],
)
def test_a_shock_measures_for_itself_where_the_stage_before_tells_nothing(before, own):
    steps = run(small_cell(), temperature=300, stage=[{"steps": 20, **before}, {"steps": 12, **SHOCK, **own}])
    volume = column(steps, "volume")
    assert volume[32] < volume[30] == volume[20]
    assert steps[32].row["unshocked_pressure"] == pytest.approx(mean_over(steps, "pressure_xx", 20, 30), abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("axis, seed", [("x", 1), ("y", 8), ("z", 2)])
def test_six_kilometres_a_second_compress_water_by_nearly_a_half(axis, seed):
    steps = run(water(), shock="msst", shock_speed=6, shock_axis=axis, temperature=300, seed=seed, steps=6400)
    volume = column(steps, "volume")
    assert 1 - volume[-800:].mean() / volume[0] == pytest.approx(0.45, abs=0.02)
