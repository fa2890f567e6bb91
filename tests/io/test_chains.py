"""A run that goes on from another's end: what it keeps, and what it says of the rest."""

import contextlib
import itertools

import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled
from ase.units import kB

from sparsemd import RunReader, simulate
from sparsemd.cli.main import main
from sparsemd.geometry.fixed import Fixed
from sparsemd.io.structure_files import read_atoms
from tests.samples import GAMMA, radical_in_gas, small_cell
from tests.support import fault


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def steps_of(atoms, output=None, **settings):
    return list(simulate(atoms, output, **{"steps": 0, "seed": 1, "frame_every": 1} | settings))


def test_velocities_are_kept_on_request_and_else_there_is_a_note(caplog):
    atoms, hold = fault("still"), {"thermostat": "csvr", "temperature": 900}
    atoms.set_masses("defaults")
    with caplog.at_level("INFO", "sparsemd"):
        kept = steps_of(atoms, keep_velocities=True, **hold)[0]
        assert "keep_velocities" not in caplog.text
        assert steps_of(atoms, **hold)[0].row["temperature"] == pytest.approx(900)
    assert kept.row["kinetic_energy"] == pytest.approx(atoms.get_kinetic_energy()) and "keep_velocities" in caplog.text


def test_a_moving_box_is_as_warm_as_one_at_rest():
    moving, still = (steps_of(fault(name), steps=3, pressure=1.0, **GAMMA) for name in ("moving", "still"))
    for name in ("temperature", "pressure", "pressure_xx", "volume"):
        assert [step.row[name] for step in moving] == pytest.approx([step.row[name] for step in still], rel=1e-5)
    assert (still[0].row["temperature"], still[0].row["pressure"]) == pytest.approx((228, 2.56), rel=3e-3)


@pytest.mark.parametrize("through", ["a.h5", "a.xyz"])
@pytest.mark.parametrize("settings", [{"thermostat": "langevin", "thermostat_time": 1, "keep_velocities": True}, {}])
def test_the_same_seed_gives_a_second_run_other_noise(through, settings):
    settings = settings | {"temperature": 300, "steps": 4, "timestep": 1.0, "frame_every": 4}
    first = steps_of(radical_in_gas(3, "N2"), "a.h5", **settings)
    assert main(["export", "a.h5", "--output", "a.xyz"]) == 0
    second, again = (steps_of(through, **settings) for _ in range(2))
    moves = [(steps[-1].frame.positions - steps[0].frame.positions).ravel() for steps in (first, second, again)]
    assert abs(np.corrcoef(moves[:2])[0, 1]) < 0.3 and moves[1].tolist() == moves[2].tolist()


@pytest.mark.parametrize(
    "constraint, formats",
    [
        (FixAtoms([1, 4]), "h5 xyz vasp traj"),
        (FixCartesian([2], (True, True, False)), "h5 xyz traj"),
        (FixScaled([2], (False, True, False)), "h5 vasp traj"),
        (FixedLine([3], (1, 2, 3)), "h5 traj"),
        (FixedPlane([3], (1, 2, 3)), "h5 traj"),
    ],
)
def test_fixed_atoms_go_on_or_there_is_a_warning(capsys, constraint, formats):
    def projectors(atoms):
        return (fixed := Fixed.of(atoms)).projectors[fixed.kinds]

    atoms = small_cell()
    atoms.set_constraint(constraint)
    steps_of(atoms, "a.h5", temperature=300)
    with RunReader("a.h5") as run:
        removed = constraint.get_removed_dof(atoms)
        assert np.trace(projectors(atoms), axis1=1, axis2=2).sum() == pytest.approx(30 - removed)
        assert run.frame(0).velocities == pytest.approx(
            np.einsum("axy,ay->ax", projectors(atoms), run.frame(0).velocities)
        )
    for ending in ("h5", "xyz", "vasp", "traj", "pdb"):
        assert ending == "h5" or main(["export", "a.h5", "--output", f"a.{ending}"]) == 0
        assert ("fixed atoms" in capsys.readouterr().err) != (ending in formats)
        if ending in formats:
            assert projectors(read_atoms(f"a.{ending}")) == pytest.approx(projectors(atoms), abs=1e-9)


def test_a_new_run_starts_from_the_last_step_though_that_has_no_frame():
    settings = {"steps": 5, "temperature": 300, "pressure": 1.0}
    end = steps_of(small_cell(), **settings)[-1].frame
    steps_of(small_cell(), "a.h5", **settings, frame_every=3)
    start = steps_of("a.h5")[0].frame
    for name in ("positions", "velocities", "cell"):
        assert getattr(start, name) == pytest.approx(getattr(end, name), abs=1e-7)


@pytest.mark.parametrize("left_at, step", [(2, 0), (7, 5)])
def test_a_resume_tells_of_the_step_that_it_goes_on_from(capsys, left_at, step):
    settings = {"steps": 8, "temperature": 300, "seed": 1, "frame_every": 2, "checkpoint_every": 5, "guard": False}
    with contextlib.closing(simulate(molecule("H2O"), "a.h5", **settings)) as steps:
        rows = [one.row for one in itertools.islice(steps, left_at + 1)]
    assert main(["resume", "a.h5"]) == 0
    heat = rows[step]["kinetic_energy"] / (3 * kB)
    told = f"Read a.h5 at step {step}: H2O, 3 atoms; no cell; charge 0; velocities of {heat:.0f} K."
    assert told in capsys.readouterr().err
