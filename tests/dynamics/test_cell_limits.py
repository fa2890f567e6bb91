"""A cell that runs away or collapses ends the run early, with the cause. One that has an equilibrium gets there."""

import numpy as np
import pytest
from ase.build import molecule

from sparsemd import CalculationError
from sparsemd.units import BOLTZMANN, GIGAPASCAL
from tests.dynamics.runs import column, events, start
from tests.dynamics.toy import CUBE, VOLUME, Toy, ideal_gas, solid
from tests.samples import small_cell

GAS = {"masses": np.full(40, 4.0), "thermostat": "langevin", "thermostat_time": 20, "barostat_time": 100}


def yielding(structure):
    """The solid, but it gains by growing along x at the cost of y and z."""
    energy, forces, virial = solid(structure)
    return energy, forces, virial + np.diag([-0.2, 0.1, 0.1])


@pytest.mark.parametrize(
    "atoms, settings",
    [
        (small_cell(), {"temperature": 300, "pressure": -2}),
        (small_cell(), {"temperature": 300, "pressure": -4, "barostat": "axes"}),
        (molecule("H2O", cell=[5, 5, 5], pbc=True), {"temperature": 3000, "pressure": 0}),
    ],
)
def test_a_box_that_tears_or_evaporates_is_stopped_early(atoms, settings):
    steps = []
    with pytest.raises(CalculationError, match="The box has torn.*pressure") as caught:
        steps.extend(start(atoms, steps=3000, barostat_time=100, **settings).steps())
    assert 2 < column(steps, "volume").max() / atoms.get_volume() < 5 and "timestep" not in str(caught.value)
    assert not events(steps)


@pytest.mark.parametrize(
    "field, settings, words",
    [
        (ideal_gas, GAS | {"pressure": 1e-6}, "evaporated: at 1e-06 GPa"),
        (ideal_gas, GAS | {"pressure": 1.0, "pressure_end": -1.0, "steps": 100}, "torn"),
        (ideal_gas, {"shock": "hugoniostat", "pressure": -1}, "torn"),
        (ideal_gas, GAS | {"pressure": 100.0}, "collapsed to"),
        (ideal_gas, {"shock": "hugoniostat", "pressure": 9, "temperature": 0}, "collapsed along"),
        (ideal_gas, {"strain_rate": (-5, 5, 0)}, "collapsed along.*strain_rate"),
        (yielding, {"pressure": 0.0, "barostat": "axes"}, "flowed.*isotropic"),
        (solid, {"pressure": 1.0, "barostat_time": 0.1}, "barostat_time"),
    ],
)
def test_each_way_to_lose_the_cell_is_named(field, settings, words):
    with pytest.raises(CalculationError, match=words):
        Toy(field, **settings).run(20_000, 1.0)


def test_a_gas_may_expand_to_its_equilibrium():
    pressure = 40 * BOLTZMANN * 500 / (30 * VOLUME) / GIGAPASCAL
    rows = Toy(ideal_gas, pressure=pressure, **GAS).run(1200, 2.0)
    assert rows["volume"][500:].mean() == pytest.approx(30 * VOLUME, rel=0.15)


def test_a_compressed_solid_may_be_released():
    def spring(structure):
        strain = np.log(structure.volume / VOLUME)
        return strain**2 / 2, np.zeros_like(structure.positions), strain * np.eye(3)

    bath = {"temperature": 30, "thermostat": "csvr", "barostat_time": 50}
    rows = Toy(spring, cell=CUBE * 0.6, pressure=11.7, pressure_end=0.0, steps=400, **bath).run(600, 1.0)
    assert rows["volume"][-100:].mean() == pytest.approx(VOLUME, rel=0.1)


def test_a_strain_may_open_the_box_while_a_barostat_holds_its_sides():
    def rod(structure):
        """It holds its cross-section, and nothing along x."""
        strains = np.log(structure.cell.diagonal() / 4.6) * [0, 1, 1]
        return 50 * (strains**2).sum(), np.zeros_like(structure.positions), np.diag(100 * strains)

    rows = Toy(rod, strain_rate=(5, 0, 0), pressure=0.0, barostat="axes", timestep=1).run(500, 1.0)
    assert rows["volume"][-1] == pytest.approx(np.exp(2.5) * VOLUME, rel=0.05)
