"""Studies use what their input states, as a single run does."""

import pytest
from ase.build import molecule

from sparsemd import RunReader, simulate
from sparsemd.cli.main import main
from sparsemd.cli.scale_runs import flags
from sparsemd.settings import Settings
from tests.support import parameters


@pytest.fixture(autouse=True)
def _first_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    physics = {"model": parameters("3ob-3-1"), "charge": -1, "spin": True}
    list(simulate(molecule("OH", vacuum=3, pbc=True), "a.h5", steps=0, **physics))


@pytest.mark.parametrize(
    "words, expected",
    [
        ("--vary timestep=0.1", [(-1, True)]),
        ("--vary repeat=1,1,1;2,1,1", [(-2, True), (-1, True)]),
        ("--vary repeat=2,1,1; --charge 0", [(0, True)]),
        ("--vary model=chno", [(-1, False)]),
    ],
)
def test_each_run_of_a_sweep_has_its_own_charge_and_physics(tmp_path, words, expected):
    assert main(["sweep", "a.h5", "--steps", "1", *words.split()]) == 0
    found = []
    for path in (tmp_path / "sweep").glob("*.h5"):
        with RunReader(path) as run:
            assert run.settings["spin"]
            found.append((run.settings["charge"], run.settings["third_order"]))
    assert sorted(found) == expected


def test_the_runs_of_a_scaling_study_take_nothing_that_was_set_to_its_default():
    assert main(["run", *flags(Settings(structure="a.h5", steps=0)), "--output", "b.h5"]) == 0
    with RunReader("b.h5") as run:
        assert (run.settings["model"], run.settings["charge"], run.settings["spin"]) == ("chno", 0, False)
