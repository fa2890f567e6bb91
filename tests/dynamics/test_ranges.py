"""Every number in the settings has a range. Within it, a run ends well or says why not, and no arithmetic overflows."""

import math
import warnings

import numpy as np
import pytest
from ase.build import molecule
from hypothesis import given, settings
from hypothesis import strategies as st

import ellpack
from sparsemd import CalculationError, InputError
from sparsemd.io.production import Production
from sparsemd.io.settings_file import make_settings
from sparsemd.io.structures import load_input
from sparsemd.protocol.contradictions import without_idle
from sparsemd.settings import Settings
from tests.support import parameters

SPARSE, BATH = {"solver": "sparse"}, {"thermostat": "csvr"}
MSST, HUGONIOSTAT = {"shock": "msst", "shock_speed": 6, "barostat_time": 1}, {"shock": "hugoniostat", "pressure": 9}
NEEDS = {  # for a setting to act; one list entry for each way in which it does
    **dict.fromkeys(("force_error", "threshold", "check_every", "expansion_levels", "gap_every"), [SPARSE]),
    "electronic_temperature": [{}, SPARSE],
    "mixing": [{"mixer": "diis"}, {"mixer": "linear"}],
    "kernel_scale": [{"kernel": "scaled-delta"}],
    "preconditioner_threshold": [{"preconditioner": "exact"}, {"preconditioner": "local"}],
    "timestep": [{}, MSST, {"pressure": 1}],
    "temperature": [BATH, {"thermostat": "langevin", "pressure": 1}],
    "temperature_end": [BATH],
    "thermostat_time": [BATH, {"thermostat": "langevin"}, HUGONIOSTAT | {"barostat_time": 1}],
    "pressure": [{}, {"barostat": "full"}, HUGONIOSTAT | {"barostat_time": 1}],
    "pressure_end": [{"pressure": 0}],
    "barostat_time": [{"pressure": 1, **BATH}, MSST, HUGONIOSTAT],
    "shock_speed": [MSST],
    "damping_exponent": [{"model": "3ob"}],
    "hubbard_derivatives": [{"model": "3ob"}],
    "spin_constants": [{"model": "3ob", "spin": True, "charge": 1}],
}
SHAPES = {  # the values of a list or a table, from one number
    "cell": [lambda x: [x], lambda x: [5, 5, x], lambda x: [5, 5, 5, 90, 90, x], lambda x: [5, 0, 0, x, 5, 0, 0, 0, 5]],
    "repeat": [lambda x: [x, 1, 1]],
    "strain_rate": [lambda x: [x, 0, 0], lambda x: [0, 0, 0, 0, 0, x]],
    "hubbard_derivatives": [lambda x: {"O": x}],
    "spin_constants": [lambda x: {"O": [x]}],
}
UNTRIED = ("steps", "threads")  # their upper ends take a year, and all cores


def ranges(schema):
    """The JSON schemas of the numbers within this one."""
    if isinstance(schema, dict) and schema.get("type") in ("number", "integer"):
        yield schema
    elif isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            yield from ranges(part)


def extremes(schema):
    """Its ends, and the numbers nearest to zero."""
    integer = schema["type"] == "integer"

    def inside(end, direction):
        return end + direction if integer else math.nextafter(end, direction * math.inf)

    low = schema["minimum"] if "minimum" in schema else inside(schema["exclusiveMinimum"], 1)
    high = schema["maximum"] if "maximum" in schema else inside(schema["exclusiveMaximum"], -1)
    return sorted({low, high, *(x for x in (0, 5e-324) if low < x < high and not integer)})


SCHEMAS = {name: next(ranges(field), None) for name, field in Settings.model_json_schema()["properties"].items()}
# The mesh has a check of its own, and D3's constants have theirs, by name, in the model.
NUMBERS = [name for name, schema in SCHEMAS.items() if schema and name not in ("kpoints", "dispersion_parameters")]


def cases(name):
    values = [shape(x) for shape in SHAPES.get(name, [lambda x: x]) for x in extremes(SCHEMAS[name])]
    return [needs | {name: value} for needs in NEEDS.get(name, [{}]) for value in values]


def ends_well_or_says_why(values, path):
    values = {"steps": 4, "temperature": 300, "seed": 1, "threads": 1, "scf_max_iterations": 30} | values
    if values.get("model") == "3ob":
        values["model"] = parameters("3ob-3-1")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            atoms, chosen = load_input(without_idle(values), molecule("H2O", cell=[5, 5, 5], pbc=True))
            with Production.start(path, chosen, ellpack.world(), atoms, overwrite=True) as run:
                energies = [step.row["conserved_energy"] for step in run.steps()]
        except (InputError, CalculationError) as error:
            assert ". " in str(error) or "must be" in str(error), "a cause and a cure"
        else:
            assert np.isfinite(energies).all(), values


@pytest.mark.parametrize("name", [name for name in NUMBERS if name not in UNTRIED])
def test_the_extremes_of_each_number(name, tmp_path):
    for values in cases(name):
        ends_well_or_says_why(values, tmp_path / "run.h5")


@pytest.mark.parametrize("name", NUMBERS)
def test_beyond_its_range_a_number_is_refused_by_name(name):
    for shape in SHAPES.get(name, [lambda x: x]):
        for value in (-1e300, 1e300, math.inf, math.nan, 10**400):
            with pytest.raises(InputError, match=name):
                make_settings({name: shape(value)})


@pytest.mark.parametrize("values", [{"pressure": 1, "barostat_time": 1e-300}, MSST | {"shock_speed": 1e-300}])
def test_a_number_whose_square_is_zero_is_refused(values):
    with pytest.raises(InputError, match="at least"):
        make_settings(values)


@pytest.mark.parametrize("name", ["s6", "s8", "a1", "a2"])
def test_the_constants_of_d3(name, tmp_path):
    for value in (-1e300, 5e-324, 1e300):
        constants = {"s6": 1, "s8": 0.6, "a1": 0.6, "a2": 3.6, name: value}
        ends_well_or_says_why({"dispersion": "d3-bj", "dispersion_parameters": constants}, tmp_path / "run.h5")


ENDLESS = (*UNTRIED, "scf_max_iterations")  # beside a tolerance that rounding cannot meet, it has all of them taken


@pytest.mark.thorough
@settings(max_examples=300)
@given(chosen=st.lists(st.sampled_from([one for n in NUMBERS if n not in ENDLESS for one in cases(n)]), max_size=3))
def test_extremes_together(chosen, tmp_path_factory):
    values = {name: value for one in chosen for name, value in one.items()}
    ends_well_or_says_why(values, tmp_path_factory.getbasetemp() / "extremes.h5")
