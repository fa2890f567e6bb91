"""The thermostats and the piston against statistical mechanics, with forces that cost nothing."""

from dataclasses import replace

import numpy as np
import pytest

from ellpack import Communicator, Vector
from sparsemd.dynamics.ensemble.composition import make_ensemble
from sparsemd.dynamics.ensemble.nuclei import Nuclei, initial_velocities
from sparsemd.dynamics.state import State
from sparsemd.geometry.structure import Structure
from sparsemd.settings import Settings
from sparsemd.units import BOLTZMANN, GIGAPASCAL

MASSES = np.array([1.0, 16.0, 12.0, 2.0])
FREEDOM, THERMAL = 3 * len(MASSES) - 3, BOLTZMANN * 500


def nuclei_of(masses):
    return Nuclei(masses, np.arange(len(masses)), Communicator())


def vector(array):
    return Vector(array, Communicator())


def with_forces(state, field):
    energy, forces, virial = field(state.structure)
    return energy, replace(state, forces=vector(forces), virial=lambda: virial)


def ideal_gas(structure):
    """Energy, forces and the trace of the virial."""
    return 0.0, np.zeros((len(MASSES), 3)), 0.0


def chain(structure):
    """Quartic springs, which mix the modes. By the virial theorem they hold kT/4 for each degree of freedom."""
    bonds = np.diff(structure.positions, axis=0)
    squares = (bonds**2).sum(axis=1, keepdims=True)
    energy = float((squares**2).sum())
    return energy, np.diff(4 * squares * bonds, axis=0, prepend=0, append=0), 4 * energy


def elastic(structure):
    """An energy that depends on the volume alone."""
    excess = structure.volume - 100
    return 1e-5 * excess**2, np.zeros((len(MASSES), 3)), 3 * structure.volume * 2e-5 * excess


def sample(field, steps, time, **options):
    """Kinetic, potential and conserved energy, volume and pressure at each step; and the last state."""
    settings = Settings(temperature=500, **options)
    ensemble, generator = make_ensemble(nuclei_of(MASSES), settings), np.random.default_rng(0)
    structure = Structure(np.ones(len(MASSES), int), generator.normal(0, 0.1, (len(MASSES), 3)), 4.6 * np.eye(3))
    velocities = vector(initial_velocities(MASSES, 500, generator))
    _, state = with_forces(State(0, structure, velocities, None, None, [], None, None, 0.0), field)
    rows = []
    for _ in range(steps):
        state = ensemble.drift(ensemble.first_half(state, time, generator), time)
        energy, state = with_forces(state, field)
        state = ensemble.second_half(state, time, generator)
        kinetic = ensemble.nuclei.kinetic_energy(state.velocities)
        conserved = kinetic + energy + ensemble.extra_energy(state)
        rows.append((kinetic, energy, conserved, state.structure.volume, ensemble.pressure(state, kinetic)))
    return np.transpose(rows), state


def assert_mean(values, expected, precision):
    """Within four standard errors from block averages, which must be small enough for that to mean something."""
    blocks = values[len(values) // 21 :][: len(values) // 21 * 20].reshape(20, -1).mean(axis=1)
    error = blocks.std(ddof=1) / 20**0.5
    assert error < precision * expected and abs(blocks.mean() - expected) < 4 * error


@pytest.mark.parametrize("thermostat", ["langevin", "csvr"])
def test_thermostats_sample_the_canonical_ensemble(thermostat):
    (kinetic, potential, *_), state = sample(chain, 12_000, 1.5, thermostat=thermostat, thermostat_time=8)
    assert_mean(kinetic, FREEDOM * THERMAL / 2, 0.02)
    assert_mean((kinetic - FREEDOM * THERMAL / 2) ** 2, FREEDOM * THERMAL**2 / 2, 0.06)
    assert_mean(potential, FREEDOM * THERMAL / 4, 0.04)
    assert abs(MASSES @ state.velocities.local).max() < 1e-12


@pytest.mark.parametrize("thermostat", ["langevin", "csvr"])
def test_the_thermostat_time_is_that_of_the_relaxation(thermostat):
    """Langevin's friction damps the velocities at that rate, and the rescaling damps the kinetic energy."""
    masses = np.ones(20_000)
    ensemble = make_ensemble(nuclei_of(masses), Settings(temperature=100, thermostat=thermostat, thermostat_time=50))
    nuclei, generator = ensemble.nuclei, np.random.default_rng(0)
    state = State(0, None, 3 * vector(initial_velocities(masses, 100, generator)), None, 0.0, [], None, None, 0.0)
    after = nuclei.temperature(nuclei.kinetic_energy(ensemble.thermostat.apply(state, 25, generator).velocities))
    assert after == pytest.approx(100 + 800 * np.exp(-1 if thermostat == "langevin" else -0.5), rel=0.02)


@pytest.mark.parametrize(("field", "thermostat"), [(ideal_gas, "langevin"), (elastic, "csvr")])
def test_the_barostat_samples_npt(field, thermostat):
    """With the centre of mass at rest, the volume has the weight V^(N − 1) exp(−(U + P V)/kT)."""
    options = {"thermostat": thermostat, "thermostat_time": 20, "pressure": 0.3, "barostat_time": 60}
    (kinetic, _, _, volume, pressure), _ = sample(field, 12_000, 2.0, **options)
    grid = np.linspace(0.5, 900, 1800)
    energies = np.array([field(Structure(None, None, size ** (1 / 3) * np.eye(3)))[0] for size in grid])
    weights = grid ** (len(MASSES) - 1) * np.exp(-(energies + 0.3 * GIGAPASCAL * grid) / THERMAL)
    mean = np.average(grid, weights=weights)
    assert_mean(volume, mean, 0.02)
    assert_mean((volume - mean) ** 2, np.average((grid - mean) ** 2, weights=weights), 0.08)
    assert_mean(kinetic, FREEDOM * THERMAL / 2, 0.02)
    assert_mean(pressure, 0.3, 0.04)


@pytest.mark.parametrize("pressure", [None, 0.3])
def test_the_error_of_the_conserved_energy_is_of_second_order(pressure):
    coarse, fine = (
        sample(chain, 100 * parts, 0.4 / parts, pressure=pressure, barostat_time=100)[0] for parts in (1, 2)
    )
    assert np.ptp(coarse[2]) < 1e-2 * np.ptp(coarse[0])
    assert np.ptp(coarse[2]) / np.ptp(fine[2]) == pytest.approx(4, rel=0.1)


def test_initial_velocities_are_maxwells():
    masses = np.tile([1.0, 16.0], 5000)
    nuclei = nuclei_of(masses)
    velocities = initial_velocities(masses, 300, np.random.default_rng(0))
    assert nuclei.temperature(nuclei.kinetic_energy(vector(velocities))) == pytest.approx(300)
    assert abs(masses @ velocities).max() < 1e-10
    speeds = np.sqrt(8.314462 * 300 / np.array([1e-3, 16e-3])) * 1e-5  # √(RT/M), from m/s to Å/fs
    assert velocities.reshape(-1, 2, 3).std(axis=(0, 2)) == pytest.approx(speeds, rel=0.02)
