"""Thermostats, barostats and fixed atoms against statistical mechanics, with forces that cost nothing."""

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixedLine

from sparsemd.dynamics.ensemble.constraints import FixedAtoms
from sparsemd.dynamics.velocities import initial_velocities
from sparsemd.geometry.fixed import Fixed
from sparsemd.geometry.structure import Structure
from sparsemd.units import BOLTZMANN, GIGAPASCAL
from tests.dynamics.toy import (
    CUBE,
    MASSES,
    OBLIQUE,
    RIGIDITY,
    Toy,
    assert_mean,
    chain,
    crystal,
    elastic,
    green_strain,
    ideal_gas,
    nuclei_of,
    vector,
)

FREEDOM, THERMAL = 3 * len(MASSES) - 3, BOLTZMANN * 500
CELLS = {
    "fixed": {},
    "isotropic": {"pressure": 0.3},
    "axes": {"pressure": 0.3, "barostat": "axes"},
    "full, on a ramp": {"pressure": 0.3, "pressure_end": 2.0, "barostat": "full"},
    "strained": {"strain_rate": (-5, 2, 0, 4, 0, 9)},
    "pulled": {"strain_rate": (5, 0, 0), "pressure": 0.3, "barostat": "axes"},
    "sheared": {"strain_rate": (0, 0, 0, 0, 0, 9), "pressure": 0.3, "barostat": "full"},
    "msst": {"shock": "msst", "shock_speed": 25.0, "shock_axis": "y"},
    "hugoniostat": {"shock": "hugoniostat", "pressure": 20.0, "shock_axis": "z"},
}


def fixing(*constraints):
    return FixedAtoms(Fixed.of(Atoms("H4", constraint=constraints)))


@pytest.mark.parametrize("thermostat", ["langevin", "csvr"])
def test_thermostats_sample_the_canonical_ensemble(thermostat):
    toy = Toy(chain, thermostat=thermostat, thermostat_time=8)
    rows = toy.run(12_000, 1.5)
    assert_mean(rows["kinetic_energy"], FREEDOM * THERMAL / 2, 0.02)
    assert_mean((rows["kinetic_energy"] - FREEDOM * THERMAL / 2) ** 2, FREEDOM * THERMAL**2 / 2, 0.06)
    assert_mean(rows["potential_energy"], FREEDOM * THERMAL / 4, 0.04)
    assert abs(MASSES @ toy.state.velocities.local).max() < 1e-12


@pytest.mark.parametrize(
    "thermostat, constraints, freedom",
    [
        ("csvr", [FixAtoms([0]), FixedLine([3], (1, 2, 2))], 7),
        ("langevin", [FixAtoms([0]), FixedLine([3], (1, 2, 2))], 7),
        ("csvr", [FixCartesian([0, 2], (0, 0, 1))], 8),  # the momentum along x and y stays conserved
    ],
)
def test_fixed_atoms_leave_the_right_degrees_of_freedom(thermostat, constraints, freedom):
    """By the virial theorem, which holds since the springs start unstretched."""
    fixed, masses = fixing(*constraints), np.array([1.0, 2.0, 1.5, 1.2])
    toy = Toy(chain, masses, constraint=fixed, spread=0.0, thermostat=thermostat, thermostat_time=16)
    rows = toy.run(8000, 2.0)
    assert_mean(rows["temperature"], 500, 0.03)
    assert_mean(rows["potential_energy"], freedom * THERMAL / 4, 0.04)
    assert rows["kinetic_energy"] / rows["temperature"] == pytest.approx(freedom * BOLTZMANN / 2)
    assert fixed.allowed(toy.state.structure.positions) == pytest.approx(toy.state.structure.positions, abs=1e-12)


@pytest.mark.parametrize("thermostat", ["langevin", "csvr"])
def test_the_thermostat_time_is_that_of_the_relaxation(thermostat):
    """Langevin's friction damps the velocities at that rate, and the rescaling damps the kinetic energy."""
    toy = Toy(ideal_gas, masses=np.ones(20_000), temperature=100, thermostat=thermostat, thermostat_time=50)
    toy.state = toy.state.changed(velocities=3 * toy.state.velocities)
    after = toy.run(1, 25)["temperature"][0]
    assert after == pytest.approx(100 + 800 * np.exp(-1 if thermostat == "langevin" else -0.5), rel=0.02)


def test_ramps_are_linear_and_then_stay():
    options = {"thermostat": "csvr", "thermostat_time": 0.01, "temperature_end": 1500, "steps": 10}
    rows = Toy(ideal_gas, masses=np.ones(20_000), **options).run(14, 1.0)
    assert rows["temperature"] == pytest.approx([*range(550, 1500, 100), *[1500] * 4], rel=0.02)
    rows = Toy(crystal, temperature=0, pressure=0, pressure_end=2, barostat_time=20, steps=600).run(700, 1.0)
    assert rows["pressure"] == pytest.approx(np.minimum(np.arange(1, 701) / 300, 2), abs=0.03)


@pytest.mark.parametrize(("field", "thermostat", "pressure"), [(ideal_gas, "langevin", 0.05), (elastic, "csvr", 0.3)])
def test_the_barostat_samples_npt(field, thermostat, pressure):
    """With the centre of mass at rest, the volume has the weight V^(N − 1) exp(−(U + P V)/kT)."""
    baths = {"thermostat": thermostat, "thermostat_time": 20, "pressure": pressure, "barostat_time": 30}
    rows = Toy(field, cell=CUBE * (0.3 / pressure) ** (1 / 3), **baths).run(12_000, 2.0)
    grid = np.linspace(0.5, 270 / pressure, 1800)
    cubes = (Structure(None, np.zeros((4, 3)), size ** (1 / 3) * np.eye(3)) for size in grid)
    energies = np.array([field(cube)[0] for cube in cubes])
    weights = grid ** (len(MASSES) - 1) * np.exp(-(energies + pressure * GIGAPASCAL * grid) / THERMAL)
    mean = np.average(grid, weights=weights)
    assert_mean(rows["volume"], mean, 0.02)
    assert_mean((rows["volume"] - mean) ** 2, np.average((grid - mean) ** 2, weights=weights), 0.08)
    assert_mean(rows["kinetic_energy"], FREEDOM * THERMAL / 2, 0.02)
    assert_mean(rows["pressure"], pressure, 0.04)


@pytest.mark.parametrize("barostat", ["axes", "full"])
def test_the_strains_fluctuate_as_the_elastic_constants_say(barostat):
    options = {"thermostat": "langevin", "thermostat_time": 20, "pressure": 0.0, "barostat_time": 30}
    strains = green_strain(Toy(crystal, barostat=barostat, **options).run(6000, 2.0)["cell"])
    strains -= strains.mean(axis=0)
    assert_mean(np.einsum("sxx->s", strains**2) / 3, THERMAL / RIGIDITY, 0.06)
    shears = strains[:, [1, 2, 2], [0, 0, 1]]
    if barostat == "full":
        assert_mean((shears**2).mean(axis=1), THERMAL / RIGIDITY / 2, 0.06)
    else:
        assert not shears.any()


def test_axes_keep_the_angles_of_an_oblique_cell_and_full_finds_the_cube():
    options = {"cell": OBLIQUE, "thermostat": "csvr", "temperature": 0, "pressure": 0.0, "barostat_time": 20}
    cell = Toy(crystal, barostat="axes", **options).run(400, 1.0)["cell"][-1]
    stretches = cell @ np.linalg.inv(OBLIQUE)
    assert stretches == pytest.approx(np.diag(stretches.diagonal()), abs=1e-12) and np.ptp(stretches.diagonal()) > 0.02
    assert green_strain(Toy(crystal, barostat="full", **options).run(400, 1.0)["cell"][-1]) == pytest.approx(
        0, abs=1e-4
    )


def test_a_strain_follows_its_rates():
    """And it cools or heats an ideal gas as an adiabat does."""
    rows = Toy(ideal_gas, strain_rate=(-2, -2, -2)).run(100, 2.0)
    assert rows["cell"][-1] == pytest.approx(CUBE * np.exp(-0.4))
    assert rows["temperature"] == pytest.approx(500 * (rows["volume"] / 4.6**3) ** (-2 / 3))
    sheared = Toy(ideal_gas, strain_rate=(0, 0, 0, 0, 0, 10)).run(100, 2.0)["cell"][-1]
    assert sheared == pytest.approx(4.6 * np.array([[1, 0, 0], [2, 1, 0], [0, 0, 1]]))


def both(structure):
    return tuple(map(sum, zip(chain(structure), crystal(structure), strict=True)))


@pytest.mark.parametrize(
    "name, held", [*((name, False) for name in CELLS), ("full, on a ramp", True), ("sheared", True)]
)
def test_the_error_of_the_conserved_energy_is_of_second_order(name, held):
    options = CELLS[name] | ({"constraint": fixing(FixAtoms([0]), FixedLine([3], (1, 2, 2)))} if held else {})
    coarse, fine = (
        Toy(both, cell=OBLIQUE, barostat_time=100, steps=100 * parts, **options).run(100 * parts, 0.4 / parts)
        for parts in (1, 2)
    )
    assert np.ptp(coarse["conserved_energy"]) < 1e-2 * np.ptp(coarse["potential_energy"])
    assert np.ptp(coarse["conserved_energy"]) / np.ptp(fine["conserved_energy"]) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("name", CELLS)
def test_a_drift_of_the_whole_changes_nothing(name):
    options = {"cell": OBLIQUE, "thermostat": "none" if "shock" in CELLS[name] else "csvr", **CELLS[name]}
    still, moving = Toy(both, **options).run(50, 0.5), Toy(both, drift=(0.01, -0.02, 0.005), **options).run(50, 0.5)
    for column in ("temperature", "pressure_xx", "pressure_xy", "volume", "potential_energy"):
        assert moving[column] == pytest.approx(still[column], rel=1e-8), column
    assert np.ptp(moving["conserved_energy"] - still["conserved_energy"]) < 1e-9


def test_initial_velocities_are_maxwells():
    masses = np.tile([1.0, 16.0], 5000)
    nuclei = nuclei_of(masses)
    velocities = initial_velocities(masses, 300, np.random.default_rng(0))
    assert nuclei.temperature(nuclei.kinetic_energy(vector(velocities))) == pytest.approx(300)
    assert abs(masses @ velocities).max() < 1e-10
    speeds = np.sqrt(8.314462 * 300 / np.array([1e-3, 16e-3])) * 1e-5  # √(RT/M), from m/s to Å/fs
    assert velocities.reshape(-1, 2, 3).std(axis=(0, 2)) == pytest.approx(speeds, rel=0.02)
