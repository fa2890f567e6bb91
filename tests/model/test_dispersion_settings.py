"""Where the constants of dispersion come from, and what is refused."""

import math

import numpy as np
import pytest

from sparsemd.errors import InputError
from sparsemd.geometry.structure import Structure
from sparsemd.model.sources.choose import load_parameters
from sparsemd.model.sources.dispersion import given_constants
from sparsemd.model.sources.dispersion_figures import form_of
from tests.model.dense import model_of, model_options
from tests.model.dispersion import CONSTANTS
from tests.model.made_up import write_set

WATER = Structure(np.array([8, 1, 1]), np.eye(3), None)


@pytest.fixture(scope="module")
def like_3ob(tmp_path_factory):
    return str(write_set(tmp_path_factory.mktemp("3ob-3-1")))


def model(form, constants=None, name="chno"):
    return model_of(WATER, model=name, dispersion=form, dispersion_parameters=constants or {})


@pytest.mark.parametrize("form", CONSTANTS)
def test_a_known_set_brings_its_constants_and_takes_them_back(like_3ob, form):
    first = model(form, name=like_3ob)
    assert (
        first.resolved["dispersion_parameters"] == first.parameters.tables["dispersion_parameters"] == CONSTANTS[form]
    )
    assert form in first.notes[-1] and "Cite" in first.notes[-1]
    again = model_of(WATER, model=like_3ob, dispersion=form, **first.resolved)
    assert (again.checksum, again.resolved, again.notes[-1]) == (first.checksum, first.resolved, first.notes[-1])


def test_a_partial_table_in_any_spelling_overrides_the_set(like_3ob):
    found = model("d3-zero", {"RS6": 1.1, "Alp": 13, "s9": 0}, like_3ob).resolved["dispersion_parameters"]
    assert found == CONSTANTS["d3-zero"] | {"sr6": 1.1, "alpha6": 13.0}


def test_the_checksum_tells_forms_and_constants_but_not_their_order():
    constants = CONSTANTS["d3-bj"]
    models = [model("none"), model("d3-bj", constants | {"a2": 3.6}), *map(model, CONSTANTS, CONSTANTS.values())]
    assert len({one.checksum for one in models}) == len(models) and "dispersion_parameters" not in models[0].resolved
    assert model("d3-bj", dict(reversed(constants.items()))).checksum == model("d3-bj", constants).checksum


def test_patches_go_without():
    whole = model("uff")
    assert whole.subset(np.array([0, 1])).dispersion is None and whole.dispersion is not None


@pytest.mark.parametrize(
    ("form", "constants", "message"),
    [
        ("d3-bj", {}, "Give s8, a1, a2 in dispersion_parameters.*uff"),
        ("d3-zero", {"s8": 1}, "Give sr6 in dispersion_parameters.*uff"),
        ("d3-bj", {"s8": 1, "a1": 0, "a2": 0}, "nothing damps"),
    ],
)
def test_constants_are_never_invented(form, constants, message):
    with pytest.raises(InputError, match=message):
        model(form, constants)


@pytest.mark.parametrize(
    ("form", "constants", "message"),
    [
        ("d3-bj", {"rs6": 1}, "unknown key 'rs6'. d3-bj takes s6, s8, a1, a2"),
        ("d3-zero", {"a1": 1}, "takes s6, s8, sr6, sr8, alpha6"),
        ("d3-zero", {"sr6": 1, "RS6": 1}, "sr6 twice"),
        ("d3-bj", {"s9": 1}, "three-body"),
        ("d3-bj", {"a2": -3.6}, "between 0 and 20 bohr"),
        ("d3-bj", {"s6": -1}, "s6 is -1"),
        ("d3-zero", {"sr6": 0}, "sr6 is 0"),
        ("d3-zero", {"alp": 2}, "alp is 2"),
    ],
)
def test_bad_constants_are_refused_before_a_set_is_read(form, constants, message):
    with pytest.raises(InputError, match=message):
        load_parameters(["H"], model_options(model="nowhere", dispersion=form, dispersion_parameters=constants))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_so_is_what_is_no_number(value):
    options = model_options(dispersion="d3-bj")
    options.dispersion_parameters["s8"] = value
    with pytest.raises(InputError, match="Set it between"):
        given_constants(options)


def test_an_element_beyond_plutonium_is_refused():
    with pytest.raises(InputError, match="covers H to Pu, and not Am"):
        form_of("uff", ["H", "Am"], {})
