"""Run files that a released version wrote can be read, reported, exported and resumed."""

import json
import shutil

import ase.io
import h5py
import numpy as np
import pytest

from sparsemd import RunReader
from sparsemd.cli.main import main
from sparsemd.dynamics.records import COLUMNS
from sparsemd.io.run_layout import FORMAT_VERSION
from tests.support import ROOT

DATA = ROOT / "tests" / "data"
FOLLOWING = {
    f"{folder}/{name}": energies
    for folder in ("format-1", "format-4")
    for name, energies in json.loads((DATA / folder / "following.json").read_text()).items()
}
# eV. Another CPU rounds otherwise. The sparse run is within 1.5e-4 of diagonalisation, in the release and now, but
# truncates otherwise. The guard's SCF stops at a tenth of the residual, of 1e-3 e, and the energy errs as its square.
LIMITS = {"format-1/guarded": 1e-5, "format-1/sparse-spin-npt": 3e-4, "format-4/sparse-full-npt": 3e-4}
EVENTS = {"format-1/dense-stopped": {"stop"}, "format-1/guarded": {"guard"}, "format-4/stages-stopped": {"stop"}}


@pytest.fixture(params=FOLLOWING)
def name(request, tmp_path, monkeypatch):
    """The name of a released file, of which run.h5 in the working directory is a copy."""
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(DATA / f"{request.param}.h5", "run.h5")
    return request.param


def test_it_opens_whole(name):
    with RunReader("run.h5") as run:
        columns = {column: run.column(column) for column in COLUMNS}
        assert all(len(values) == run.step_count for values in columns.values())
        assert columns["step"].tolist() == list(range(run.checkpoint_step + 1))
        assert columns["total_energy"] == pytest.approx(columns["potential_energy"] + columns["kinetic_energy"])
        assert [run.frame_step(index) for index in range(run.frame_count)] == list(range(0, run.step_count, 2))
        for frame in map(run.frame, range(run.frame_count)):
            assert np.shape([frame.positions, frame.velocities, frame.forces]) == (3, len(run.numbers), 3)
            assert abs(frame.charges.sum()) < 1e-5 and len(frame.bonds) == len(frame.bond_orders) > 0
            assert (frame.cell is not None, frame.magmoms is not None) == (run.periodic, run.settings["spin"])
        assert {event.kind for event in run.events} == EVENTS.get(name, set())
        checkpoint = run.checkpoint()
        assert checkpoint["step"] == run.checkpoint_step and checkpoint["checksum"] == run.checksum


def test_report_and_export(name, capsys):
    assert main(["report", "run.h5", "--output", "report.html", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["runs"]["run.h5"]
    missing = {one["title"] for one in found["findings"] if "did not record" in one["text"]}
    assert missing == ({"Electron count", *["Force error"] * ("sparse" in name)} if "format-1" in name else set())
    assert main(["export", "run.h5", "--output", "frames.xyz", "--species"]) == 0
    frames = ase.io.read("frames.xyz", ":")
    with RunReader("run.h5") as run:
        assert len(frames) == run.frame_count
        charge = sum(one["last"] * one["mean_charge"] for one in found["species"])
        assert len(set(frames[-1].arrays["molecule"])) == sum(found["species_last"].values()) and abs(charge) < 0.3
        assert frames[-1].positions == pytest.approx(run.frame(-1).positions, abs=1e-6)


def test_it_resumes_as_it_did_in_the_release(name):
    with RunReader("run.h5") as run:
        first, steps, limit = run.step_count, run.settings["steps"], LIMITS.get(name, 1e-6)
    total = first - 1 + len(FOLLOWING[name]["potential_energy"])
    assert main(["resume", "run.h5", *([] if steps == total else ["--steps", str(total)])]) == 0
    with RunReader("run.h5") as run:
        for column, expected in FOLLOWING[name].items():
            assert run.column(column, first) == pytest.approx(expected, abs=limit)
        recorded = np.isfinite(run.column("electron_error"))
        assert recorded.tolist() == ["format-4" in name] * first + [True] * (total + 1 - first)
        assert run.settings["kpoints"] == [1, 1, 1]
    with h5py.File("run.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        assert {len(column) for column in file["steps"].values()} == {total + 1}
