"""Settings from TOML files and keywords."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.errors import InputError
from sparsemd.io.settings_file import make_settings, read_settings_file
from sparsemd.settings import Settings

HARTREE_FOCK = {"model": "hartree-fock", "basis": "sto-3g"}


def read(folder, text, encoding="utf-8"):
    (folder / "in.toml").write_bytes(text.encode(encoding))
    return make_settings(read_settings_file(folder / "in.toml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    found = read(tmp_path, '# 5 Å\r\nstructure\t= "é @1.xyz"\r\nsolver = "Dense"\r\nsteps = 1e3', encoding)
    assert (found.structure, found.solver, found.steps) == (str(tmp_path / "é @1.xyz"), "dense", 1000)


def test_paths_are_relative_to_the_file(tmp_path):
    found = read(tmp_path, "structure = 'boxes\\a.xyz'\nmodel = '../mio'")
    assert (found.structure, found.model) == (str(tmp_path / "boxes/a.xyz"), str(tmp_path / "../mio"))
    assert read(tmp_path, "model = 'CHNO'\nstructure = '/a.xyz'") == Settings(structure="/a.xyz")
    assert read(tmp_path, "model = 'hartree-fock'\nbasis = 'mine'").basis == "mine"
    (tmp_path / "mine").touch()
    assert read(tmp_path, "model = 'hartree-fock'\nbasis = 'mine'").basis == str(tmp_path / "mine")


@pytest.mark.parametrize(
    "text, seconds", [("90", 90), ("'90'", 90), ("01:30:05", 5405), ("'48:00:00'", 172800), ("'1-0:0:1'", 86401)]
)
def test_time_limit(tmp_path, text, seconds):
    assert read(tmp_path, f"time_limit = {text}").time_limit == seconds


def test_tables_and_arrays(tmp_path):
    text = "spin = true\nmax_angular_momentum = {FE = 'D'}\n[spin_constants]\nh = -0.07\nO = [[1, 2], [3, 4]]"
    found = read(tmp_path, text)
    assert found.max_angular_momentum == {"Fe": "d"} and found.spin_constants == {"H": (-0.07,), "O": (1, 2, 3, 4)}
    found = make_settings({"repeat": np.array([1, 2, 3]), "steps": np.int64(3), "cell": np.eye(3)})
    assert (found.repeat, found.steps, len(found.cell)) == ((1, 2, 3), 3, 9)


@pytest.mark.parametrize(
    "line, message",
    [
        ("treshold = 0", "no setting 'treshold'. Did you mean threshold"),
        ("Electronic-Temperature = 300", "Did you mean electronic_temperature"),
        ("output = 'run.h5'", "Give --output"),
        ("[run]\nsteps = 1", r"Remove the heading \[run\]"),
        ("[spin_constants]\nsteps = 1", "steps stands under the heading"),
        ("timestep = -1", "timestep cannot be -1: it must be at least 1e-12 and at most 20"),
        ("timestep = nan", "timestep cannot be nan"),
        ("steps = 2.5", "an integer"),
        ("steps = true", "true or false"),
        ("thermostat = 'langvin'", "Did you mean langevin"),
        ("repeat = [2, 2]", "three integers"),
        ("repeat = [2, 0, 2]", "greater than or equal to 1"),
        ("cell = [1, 2]", "1 or 3 lengths"),
        ("time_limit = '10:00'", "HH:MM:SS"),
        ("hubbard_derivatives = {Xx = 1}", "'Xx' is not the symbol of an element"),
        ("structure = 3", "structure cannot be 3"),
        ("structure = a.xyz", '"quotes"'),
        ('structure = "C:\\data\\a.xyz"', "single quotes"),
        ("spin = True", "lower case"),
        ("timestep = 0,25", "like 0.25"),
        ("seed = 2", "only once"),
    ],
)
def test_a_mistake_names_the_file_the_line_and_the_cure(tmp_path, line, message):
    with pytest.raises(InputError, match=rf"in\.toml, line 2: .*{message}"):
        read(tmp_path, f"seed = 1\n{line}\n")


@pytest.mark.parametrize(
    "values, message",
    [
        ({"thermostat": "csvr"}, "Set temperature"),
        ({"model": "hartree-fock"}, "needs a basis"),
        ({"basis": "sto-3g"}, "only to the model hartree-fock"),
        (HARTREE_FOCK | {"spin": True}, "not support spin"),
        (HARTREE_FOCK | {"pressure": 0}, "not support pressure"),
        (HARTREE_FOCK | {"third_order": True, "max_angular_momentum": {"H": "s"}}, "third_order or max_angular"),
        (HARTREE_FOCK | {"solver": "sparse"}, "no sparse solver"),
        (HARTREE_FOCK | {"dynamics": "xl"}, "xl-matrix or bomd"),
        (HARTREE_FOCK | {"preconditioner": "exact"}, "preconditioner exact"),
        ({"dynamics": "xl-matrix", "preconditioner": "local"}, "preconditioner local"),
        ({"dynamics": "xl-matrix", "kernel": "constant"}, "kernel constant"),
    ],
)
def test_unsupported_combinations(values, message):
    with pytest.raises(InputError, match=f"^here: .*{message}"):
        make_settings(values, "here")


@pytest.mark.parametrize("values", [{"pressure": 1}, HARTREE_FOCK, HARTREE_FOCK | {"dynamics": "bomd"}])
def test_supported_combinations_survive_a_dump(values):
    found = make_settings(values)
    assert make_settings(found.model_dump(mode="json")) == found


def test_flags_can_complete_a_file(tmp_path):
    (tmp_path / "in.toml").write_text("thermostat = 'csvr'")
    assert make_settings(read_settings_file(tmp_path / "in.toml") | {"temperature": 300}).thermostat == "csvr"


_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("1e:-. Op", max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["O", "x", "steps"]), inner),
    max_leaves=4,
)


@settings(max_examples=300)
@given(name=st.sampled_from(list(Settings.model_fields)), value=_VALUES)
def test_any_value_is_taken_or_refused_by_name(name, value):
    try:
        found = make_settings({name: value})
    except InputError as error:
        assert name in str(error)
    else:
        assert make_settings(found.model_dump()) == found
