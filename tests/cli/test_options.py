"""Flags and TOML keys are two spellings of the same settings, and the manual lists them all."""

import json
import re
import shlex

import numpy as np
import pytest

from sparsemd.cli import options
from sparsemd.cli.main import _Parser
from sparsemd.errors import InputError
from sparsemd.io.settings_file import make_settings
from sparsemd.settings import Settings
from tests.support import ROOT


def parse(line):
    parser = _Parser(prog="sparsemd run")
    options.add_input(parser)
    return make_settings(options.read_given(parser.parse_all(shlex.split(line))))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--repeat 2 1 3", {"repeat": (2, 1, 3)}),
        ("--repeat 2,1,3", {"repeat": (2, 1, 3)}),
        ("--repeat=2x1x3", {"repeat": (2, 1, 3)}),
        ("--cell 9 0 0 -1e-1 9 0 0 0 9.5", {"cell": (9, 0, 0, -0.1, 9, 0, 0, 0, 9.5)}),
        ("--charge -1 --pressure -1e-3", {"charge": -1, "pressure": -1e-3}),
        ("--spin --no-guard", {"spin": True, "guard": False}),
        ("--third-order false --guard off", {"third_order": False, "guard": False}),
        ("--electronic_temperature=300 --steps 1e4", {"electronic_temperature": 300, "steps": 10_000}),
        ("--time-limit 01:30:00 --thermostat none", {"time_limit": 5400}),
        ("--seed 9007199254740993", {"seed": 2**53 + 1}),
        ("--max-angular-momentum O=p H=s", {"max_angular_momentum": {"O": "p", "H": "s"}}),
        ('--max-angular-momentum \'{O = "p", H = "s"}\'', {"max_angular_momentum": {"O": "p", "H": "s"}}),
        ("--hubbard-derivatives O=-0.15,H=-0.18", {"hubbard_derivatives": {"O": -0.15, "H": -0.18}}),
        (
            "--spin --spin-constants O=-1,-2,-2,-3 --spin-constants H=-4",
            {"spin": True, "spin_constants": {"O": (-1, -2, -2, -3), "H": (-4,)}},
        ),
    ],
)
def test_flags_before_or_after_the_input(flags, expected):
    assert parse(f"{flags} 2.xyz") == parse(f"2.xyz {flags}") == Settings(structure="2.xyz", **expected)


def test_flags_override_the_file_whose_paths_are_its_own(tmp_path):
    (tmp_path / "in.toml").write_text('structure = "w.xyz"\nsteps = 5\nspin = true\ntimestep = 0.5\ntime_limit = 9\n')
    found = parse(f"{tmp_path}/in.toml --steps 7 --no-spin --time-limit none")
    assert found == Settings(structure=str(tmp_path / "w.xyz"), steps=7, timestep=0.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("w.xyz --treshold 0", "did you mean --threshold"),
        ("w.xyz --threshold -1", "threshold cannot be -1"),
        ("w.xyz --timestep nan", "timestep cannot be nan"),
        ("w.xyz --steps 2.5", "steps cannot be 2.5"),
        ("w.xyz --steps --spin", "--steps needs a value"),
        ("w.xyz --repeat 2 2", "three integers"),
        ("w.xyz --solver spars", "Did you mean sparse"),
        ("w.xyz --max-angular-momentum p", "ELEMENT=VALUE"),
        ("w.xyz --max-angular-momentum O=p O=s", "once for each element"),
        ("w.xyz --structure v.xyz", "only one"),
        ("--spin", "INPUT"),
    ],
)
def test_bad_flags(line, message):
    with pytest.raises(InputError, match=message):
        parse(line)


def test_json_is_strict(capsys):
    options.print_json({"a": np.array([[1.5, np.nan]]), "b": {"c": np.float32("inf"), "d": np.int64(3)}, "e": (True,)})
    assert json.loads(capsys.readouterr().out) == {"a": [[1.5, None]], "b": {"c": None, "d": 3}, "e": [True]}


def test_the_manual_lists_every_setting_with_its_default_and_choices():
    text = (ROOT / "docs/settings.md").read_text(encoding="utf-8").partition("\n## The system")[2]
    rows = {name: row for name, *row in re.findall(r"^\| `(\w+)` \| (.*?) \| (.*) \|$", text, re.MULTILINE)}
    assert rows.keys() == Settings.model_fields.keys()
    for name, field in Settings.model_fields.items():
        default, meaning = rows[name]
        if field.default in (None, {}):
            assert not default.startswith("`"), name
        else:
            value = options.parse_value(name, default.strip("`"))
            assert (tuple(value) if isinstance(value, list) else value) == field.default, name
        for choice in Settings.model_json_schema()["properties"][name].get("enum", []):
            assert f"`{choice}`" in meaning, name
