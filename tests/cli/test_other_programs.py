"""What is written, as others read it. The manual's recipes are run as they stand, on a rotated triclinic cell."""

import importlib.util
import json
import re

import ase.io
import h5py
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from scipy.spatial.transform import Rotation

from sparsemd.cli.main import main
from sparsemd.io.structure_files import read_atoms
from sparsemd.io.structures import load_input
from tests.support import FAULTS, ROOT, python

RECIPES = dict(
    re.findall(r"(?s)## (OVITO|MDAnalysis)\n.*?```python\n(.*?)```", (ROOT / "docs/export.md").read_text("utf-8"))
)
CELLS = {"right-handed": [[6, 0, 0], [2, 6, 0], [1, -2, 7]], "left-handed": [[2, 6, 0], [6, 0, 0], [1, -2, 7]]}


@pytest.fixture(scope="module", params=CELLS)
def folder(request, tmp_path_factory):
    """A charged run of semi-heavy water and methane across the boundary, whose cell changes."""
    folder = tmp_path_factory.mktemp("run")
    atoms = molecule("H2O") + molecule("CH4")
    atoms.positions[3:] += (9, 2, 3)
    atoms.set_masses([None, 2.014] + [None] * 6)
    turn = Rotation.from_rotvec([0.4, -0.9, 1.3]).as_matrix()
    atoms.cell, atoms.pbc = CELLS[request.param] @ turn, True
    atoms.positions = atoms.positions @ turn
    atoms.write(folder / "start.xyz")
    words = f"run {folder}/start.xyz --charge 1 --temperature 300 --seed 1 --steps 4 --frame-every 2"
    words += " --strain-rate 9 0 0 0 0 9"
    assert main([*words.split(), "--output", f"{folder}/run.h5"]) == 0
    assert main(["export", f"{folder}/run.h5", "--output", f"{folder}/frames.xyz"]) == 0
    return folder


def handedness(positions):
    return np.linalg.det(positions[4:7] - positions[3])


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_mdanalysis(folder, monkeypatch):
    distances = pytest.importorskip("MDAnalysis.lib.distances")
    monkeypatch.chdir(folder)
    exec(RECIPES["MDAnalysis"], names := {})
    universe, images = names["universe"], ase.io.read("frames.xyz", ":")
    assert universe.trajectory.dt == pytest.approx(5e-4) and universe.select_atoms("name H").masses[0] == 2.014
    for frame, atoms in zip(universe.trajectory, images, strict=True):
        found = distances.distance_array(frame.positions, frame.positions, frame.dimensions)
        assert found == pytest.approx(atoms.get_all_distances(mic=True), abs=1e-4)
        assert handedness(frame.positions) == pytest.approx(handedness(atoms.positions), rel=1e-4)
        outwards = frame.velocities @ frame.positions.T / 1000
        assert outwards == pytest.approx(atoms.get_velocities() @ atoms.positions.T * units.fs, abs=1e-5)
    names["file"].close()
    universe.trajectory.close()


@pytest.mark.skipif(not importlib.util.find_spec("ovito"), reason="install the extra ovito")
def test_the_recipe_for_ovito(folder):
    report = """
import json
names = ("Position", "Velocity", "Force", "Mass", "Charge")
found = {name: data.particles[name][...].tolist() for name in names} | {"cell": data.cell[:, :3].T.tolist()}
types = data.particles.particle_types
print(json.dumps(found | {"symbols": [types.type_by_id(one).name for one in types]}))
"""
    result = python("-c", RECIPES["OVITO"] + report, cwd=folder)
    assert result.returncode == 0, result.stderr
    found, atoms = json.loads(result.stdout.splitlines()[-1]), ase.io.read(folder / "frames.xyz")
    assert found.pop("symbols") == list(atoms.symbols)
    expected = [atoms.positions, atoms.get_velocities() * units.fs, atoms.get_forces(), atoms.get_masses()]
    for values, wanted in zip(found.values(), [*expected, atoms.get_charges(), atoms.cell[:]], strict=True):
        assert np.array(values) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    "ending, lost",
    [(ending, "") for ending in ("xyz", "traj", "lmp", "data.gz")]
    + [(ending, "isotopes") for ending in ("vasp", "gen", "pdb", "cif", "gro")],
)
def test_isotopes_charge_and_cell_survive_or_are_named(folder, tmp_path, capsys, ending, lost):
    assert main(["export", f"{folder}/run.h5", "--output", f"{tmp_path}/a.{ending}"]) == 0
    warnings = " ".join(line for line in capsys.readouterr().err.splitlines() if line.startswith("warning"))
    assert [word for word in ("charge", "isotopes", "cell") if word in warnings] == lost.split()
    found, atoms = read_atoms(tmp_path / f"a.{ending}"), read_atoms(folder / "run.h5")
    assert found.get_all_distances(mic=True) == pytest.approx(atoms.get_all_distances(mic=True), abs=0.02)
    bonds = [one.get_distances(3, [4, 5, 6], mic=True, vector=True) for one in (found, atoms)]
    assert np.linalg.det(bonds[0]) == pytest.approx(np.linalg.det(bonds[1]), rel=0.05)
    if "isotopes" not in lost:
        assert found.get_masses() == pytest.approx(atoms.get_masses())
        outwards = [one.get_velocities() @ one.positions.T for one in (found, atoms)]
        assert outwards[0] == pytest.approx(outwards[1], abs=1e-6)
    assert load_input({"structure": tmp_path / f"a.{ending}"})[1].charge == 1


def test_a_format_without_a_cell_says_so(folder, tmp_path, capsys):
    assert main(["export", f"{folder}/run.h5", "--format", "xyz", "--output", f"{tmp_path}/plain"]) == 0
    cell = re.search(r"loses the cell.* --cell (.*)\.", capsys.readouterr().err)[1]
    assert np.array(cell.split(), float) == pytest.approx(read_atoms(folder / "run.h5").cell[:].ravel(), rel=1e-5)


@pytest.mark.parametrize("ending", ["xyz", "data", "vasp", "gen", "pdb"])
def test_a_box_of_light_and_heavy_water(tmp_path, capsys, ending):
    words = f"build water {FAULTS}/d2o.xyz --molecules 2 3 --density 0.5 --output {tmp_path}/box.{ending}"
    if ending in ("xyz", "data"):
        assert main(words.split()) == 0
        assert (abs(read_atoms(tmp_path / f"box.{ending}").get_masses() - 2.014) < 1e-3).sum() == 6
    else:
        assert main(words.split()) == 2
        assert "H of 2.014 amu" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_run_file_follows_h5md(folder):
    with h5py.File(folder / "run.h5") as file:

        def text(group, name):
            kind = h5py.check_string_dtype(file[group].attrs.get_id(name).dtype)
            return kind.encoding, kind.length is not None

        trajectory = file["particles/trajectory"]
        fixed = [("h5md/author", "name"), ("h5md/creator", "name"), ("h5md/creator", "version")]
        fixed += [("h5md/modules/units", "system"), ("particles/trajectory/box", "boundary")]
        fixed += [(f"particles/trajectory/{name}", "unit") for name in ("mass", "charge/value")]
        assert {text(*place) for place in fixed} == {("ascii", True)}
        assert text("particles/trajectory/position/value", "unit") == ("ascii", False)
        assert list(file["h5md"].attrs["version"]) == [1, 1] and file["h5md/modules/units"].attrs["system"] != b"SI"
        assert trajectory["box/edges/step"] == trajectory["position/step"]  # the same dataset, as H5MD demands
