"""Cells that change, and atoms that do not, with the real model."""

import numpy as np
import pytest
from ase.build import bulk, graphene, molecule
from ase.constraints import FixAtoms, FixBondLength, FixScaled
from ase.optimize import BFGS

from sparsemd import InputError, SparseMD
from sparsemd.systems.layout import Layout
from sparsemd.units import GIGAPASCAL
from tests.dynamics.runs import column, run, start
from tests.samples import GAMMA, breaking, ground_state, radical_in_gas, small_cell, water

AXES = ("xx", "yy", "zz", "yz", "xz", "xy")


def diamond():
    return bulk("C", a=3.57).repeat(3)


def pressures(step):
    return np.array([step.row[f"pressure_{axes}"] for axes in AXES])


def test_the_pressure_tensor_is_ases():
    (atoms := small_cell()).set_masses("defaults")
    step = run(atoms, temperature=800, steps=0)[0]
    atoms.set_velocities(step.frame.velocities / 0.09822694788464063)
    atoms.calc = SparseMD(**GAMMA, solver="dense")
    assert pressures(step) == pytest.approx(-atoms.get_stress(include_ideal_gas=True) / GIGAPASCAL, abs=1e-5)
    assert step.row["pressure"] == pytest.approx(pressures(step)[:3].mean())


def test_a_slow_strain_gives_the_elastic_constants_of_finite_differences():
    """C11, C12 and C44 at once. The shear moves the two lattices against each other, so the atoms must relax."""
    steps = run(diamond(), strain_rate=(0.05, 0, 0, 0.1, 0, 0), timestep=1.0, steps=60)
    found = -np.polyfit(column(steps, "time") / 1e3, [pressures(step) for step in steps], 1)[0]
    atoms, stresses = diamond(), []
    atoms.calc = SparseMD(**GAMMA, solver="dense")
    for strain in (np.zeros((3, 3)), 0.06 * np.array([[0.05, 0, 0], [0, 0, 0], [0, 0.1, 0]])):
        atoms.set_cell(diamond().cell @ (np.eye(3) + strain), scale_atoms=True)
        BFGS(atoms, logfile=None).run(fmax=1e-3)
        stresses.append(atoms.get_stress() / GIGAPASCAL)
    assert found == pytest.approx((stresses[1] - stresses[0]) / 0.06, rel=0.02, abs=0.2)
    assert found[0] / 0.05 > 800 and found[3] / 0.1 > 400


@pytest.mark.parametrize("barostat", ["isotropic", "full"])
def test_diamond_breathes_with_the_period_of_the_barostat(barostat):
    pressure = -ground_state(diamond()).stress.trace() / 3 / GIGAPASCAL - 1
    volumes = column(
        run(diamond(), pressure=pressure, barostat=barostat, barostat_time=120, timestep=2.0, steps=45), "volume"
    )
    assert 2 * 2.0 * volumes.argmax() == pytest.approx(120, rel=0.1)


def test_the_piston_of_a_liquid_is_not_weighed_by_its_bonds(caplog):
    """Stretching all distances alike would give 60 GPa. Water's modulus at a few THz is 5 to 10 GPa."""
    with caplog.at_level("INFO", "sparsemd"):
        start(water(), pressure=-1.0, temperature=300, steps=0)
    (modulus,) = [float(text.split()[-2]) for text in caplog.messages if "modulus" in text]
    assert 4 < modulus < 12


@pytest.mark.parametrize("rates", [(-35, 0, 0), (-12, -12, -12), (20, -20, 0), (0, 0, 0, 0, 0, 60)])
def test_the_mesh_follows_the_cell_without_a_jump(rates, monkeypatch):
    """To half the volume, or a shear of 1.2. At the end, a calculation from scratch has the same energy."""
    meshes, renewed = [], Layout.renewed
    monkeypatch.setattr(Layout, "renewed", lambda *given: meshes.append(new := renewed(*given)) or new)
    atoms = molecule("H2O", cell=[7.5, 7.0, 8.0], pbc=True) + molecule("NH3")
    atoms.positions[3:] += (3.4, 3.1, 3.9)
    steps = run(atoms, strain_rate=rates, timestep=0.1, steps=200, frame_every=200, temperature=100)
    assert any(meshes)
    assert abs(np.diff(column(steps, "conserved_energy"), 2)).max() < 2e-5
    atoms.positions, atoms.cell = steps[-1].frame.positions, steps[-1].frame.cell
    assert steps[-1].row["potential_energy"] == pytest.approx(ground_state(atoms).energy, abs=2e-5)


def sheet():
    atoms = graphene(size=(3, 3, 1), vacuum=6.0)
    atoms.pbc = True
    atoms.set_constraint([FixAtoms([0, 1]), FixScaled([5], (True, False, True))])
    return atoms


@pytest.mark.parametrize(
    "settings", [{}, {"thermostat": "langevin"}, {"pressure": 0.0, "barostat": "axes", "barostat_time": 50}]
)
def test_fixed_atoms_keep_their_places(settings):
    atoms = sheet()
    steps = run(atoms, temperature=600, timestep=0.5, steps=20, frame_every=20, **settings)
    frame = steps[-1].frame
    moves = frame.positions @ np.linalg.inv(frame.cell) - atoms.get_scaled_positions(wrap=False)
    still = np.zeros((len(atoms), 3), bool)
    still[:2], still[5] = True, (True, False, True)
    assert abs(moves[still]).max() < 1e-12 and abs(moves[~still]).min() > 1e-7
    assert steps[0].row["temperature"] == pytest.approx(600)
    assert steps[0].row["kinetic_energy"] == pytest.approx((54 - 8) * 600 * 8.617333e-5 / 2)
    assert np.ptp(column(steps, "conserved_energy")) < 5e-3


def test_a_patch_leaves_a_fixed_atom_where_it_is():
    atoms = radical_in_gas(4, breaking("O-H"))
    atoms.set_constraint(FixAtoms([0]))
    steps = run(atoms, timestep=0.6, steps=4, frame_every=4)
    assert column(steps, "patches").any()
    assert (
        steps[-1].frame.positions[0].tolist() == atoms.positions[0].tolist() and not steps[-1].frame.velocities[0].any()
    )


@pytest.mark.parametrize(
    "constraint, settings, words",
    [
        (FixBondLength(0, 1), {}, "FixBondLengths"),
        (FixAtoms(range(18)), {}, "every atom"),
        (FixAtoms([0]), {"shock": "msst", "shock_speed": 5}, "shock"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(constraint, settings, words):
    atoms = sheet()
    atoms.set_constraint(constraint)
    with pytest.raises(InputError, match=words):
        start(atoms, **settings)
