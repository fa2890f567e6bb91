"""Stages as users write them, and the settings of the dynamics that are refused before any work."""

import json

import pytest

from sparsemd import InputError, RunReader
from sparsemd.cli.main import main
from sparsemd.io.settings_file import make_settings, read_settings_file
from sparsemd.protocol.contradictions import without_idle
from sparsemd.settings import Settings, stage_settings
from tests.samples import small_cell

MSST, HOLD = {"shock": "msst", "shock_speed": 6}, {"thermostat": "csvr", "temperature": 300}


def staged(*tables, **settings):
    return settings | {"stage": [{"steps": 5} | table for table in tables]}


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"shock": "msst"}, "msst shock_speed"),
        ({"shock_speed": 6}, "shock_speed msst"),
        ({"shock_axis": "z"}, "shock_axis shock"),
        (MSST | HOLD, "shock thermostat"),
        (MSST | {"pressure": 3}, "msst pressure hugoniostat"),
        (MSST | {"strain_rate": [1, 0, 0]}, "shock strain_rate"),
        ({"shock": "hugoniostat"}, "hugoniostat pressure"),
        ({"shock": "hugoniostat", "pressure": 9, "shock_speed": 6}, "shock_speed"),
        ({"shock": "hugoniostat", "pressure": 9, "barostat": "full"}, "barostat shock"),
        ({"barostat": "axes"}, "barostat pressure"),
        ({"dispersion_parameters": {"s8": 1}}, "dispersion_parameters d3-bj"),
        ({"dispersion": "uff", "dispersion_parameters": {"s6": 1}}, "dispersion_parameters d3-bj"),
        ({"pressure_end": 3}, "pressure_end pressure"),
        ({"temperature": 300, "temperature_end": 900}, "temperature_end thermostat"),
        ({"strain_rate": [1, 0, 0], "pressure": 0}, "strain_rate pressure axes"),
        ({"strain_rate": [1, 1, 1], "pressure": 0, "barostat": "axes"}, "strain_rate pressure"),
        ({"strain_rate": [1] * 6, "pressure": 0, "barostat": "full"}, "strain_rate pressure"),
        ({"strain_rate": [1, 0]}, "strain_rate 3"),
        ({"strain_rate": [-1e9, 0, 0]}, "strain_rate 1/ps"),
        ({"strain_rate": [0, 0, 0, 0, 0, 1e9]}, "strain_rate 1/ps"),
        (MSST | {"model": "hartree-fock", "basis": "sto-3g"}, "hartree-fock shock"),
        (staged({}, MSST, **HOLD), '2nd thermostat "none"'),
        (staged({}, {}, {"thermostat": "csvr"}), "3rd temperature"),
        (staged({}, {"shock_speed": 6}), "2nd shock_speed"),
        (staged({}, {}, shock_speed=6), "shock_speed msst"),
        (staged({}, temperature_end=900, **HOLD), "temperature_end [[stage]]"),
        (staged({}, {"keep_velocities": False}), "2nd keep_velocities temperature"),
        (staged({}, {"temperature": 900}), "2nd temperature thermostat keep_velocities"),
        (staged({}, {"thermostat": "none", "thermostat_time": 5}, **HOLD), "2nd thermostat_time"),
        ({"strain_rate": [20, 20, 20]}, "strain_rate volume"),
        (staged({}, {"spin": True}), "2nd spin whole"),
        (staged({"dynamics": "xl-matrix"}), "1st xl-matrix"),
        (staged({"temprature": 5}), "1st temprature temperature"),
        (staged({}, {"timestep": -1}), "2nd timestep least"),
        (staged({"steps": 0}), "1st steps"),
        ({"stage": [{"temperature": 300}]}, "1st steps"),
        ({"stage": {"steps": 5}}, "[[stage]]"),
        ({"stage": [5]}, "[[stage]]"),
        ({"stages": [{"steps": 5}]}, "[[stage]]"),
    ],
)
def test_contradictions_are_refused_by_name(settings, words):
    with pytest.raises(InputError) as caught:
        make_settings(settings)
    assert all(word in str(caught.value) for word in words.split()), caught.value


QUALIFIERS = [  # a value, what leaves no use for it, and what gives it one
    ({"thermostat_time": 5}, {}, HOLD),
    ({"thermostat_time": 5}, MSST, {"shock": "hugoniostat", "pressure": 9}),
    ({"barostat_time": 50}, HOLD, {"pressure": 0}),
    ({"barostat_time": 50}, {"strain_rate": [1, 0, 0]}, MSST),
    ({"guard_energy": 1}, {"guard": False}, {}),
    ({"guard_residual": 1}, {"guard": False}, {}),
    ({"dissipation_order": 7}, {"dynamics": "bomd"}, {}),
    ({"kernel_tolerance": 0}, {"dynamics": "bomd"}, {}),
    ({"kernel_max_rank": 2}, {"kernel": "constant"}, {"dynamics": "xl-matrix"}),
    ({"kernel": "constant"}, {"dynamics": "bomd"}, {}),
    ({"kernel_scale": 0.2}, {}, {"kernel": "scaled-delta"}),
    ({"kernel_scale": 0.2}, {"kernel": "constant"}, {"kernel_switch_step": 5}),
    ({"kernel_switch_step": 5}, {"kernel": "scaled-delta"}, {}),
    ({"preconditioner": "local"}, {"kernel": "scaled-delta"}, {}),
    ({"preconditioner_update": "never"}, {"preconditioner": "none"}, {"kernel": "constant"}),
    ({"preconditioner_threshold": 0.1}, {"kernel": "constant"}, {}),
    ({"preconditioner_renormalisation": "rescale"}, {"dynamics": "xl-matrix"}, {}),
    ({"mixing": 0.1}, {}, {"mixer": "diis"}),
    ({"spin_constants": {"O": -0.03}}, {"spin": False}, {"spin": True}),
    ({"hubbard_derivatives": {"O": -0.1}}, {"third_order": False}, {}),
]


@pytest.mark.parametrize("given, off, on", QUALIFIERS)
def test_a_qualifier_needs_what_it_qualifies(given, off, on):
    (name,) = given
    with pytest.raises(InputError, match=f"{name} needs .*remove {name}"):
        make_settings(given | off)
    used = make_settings(given | on)
    assert make_settings(without_idle(used.model_dump())) == used
    recorded = Settings(**given | off).model_dump()
    assert make_settings(without_idle(recorded)) == make_settings(off)
    if {name, *off} <= set(stage_settings()):
        with pytest.raises(InputError, match=f"2nd .*{name} needs"):
            make_settings(staged({}, given | off))
        recorded = Settings(**staged({}, given | off)).model_dump()
        assert make_settings(without_idle(recorded)) == make_settings(staged({}, off))


def test_a_qualifier_at_the_top_serves_the_stages_that_need_it():
    settings = make_settings(staged(HOLD, {"shock": "msst"}, {"pressure": 0}, shock_speed=6, barostat="full"))
    assert settings.steps == 15 and make_settings(settings.model_dump()) == settings


@pytest.mark.parametrize(
    "text, message",
    [
        ("timestep = 1\n[[stage]]\nsteps = 2\ntimestep = 1\n[[stage]]\nsteps = 2\ntimestep = 99", "line 7: In the 2nd"),
        ("[[stage]]\nsteps = 2\n[[stage]]\ntemperature = 5", "line 3: In the 2nd"),
        ("steps = 9\n[[stage]]\nsteps = 2\n[[stage]]\nsteps = 2", "line 1: steps is 9, but the stages have 4"),
    ],
)
def test_a_mistake_in_a_file_gets_its_line(tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_settings_file(tmp_path / "run.toml")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_cell().write("cell.xyz")
    (tmp_path / "run.toml").write_text(
        'structure = "cell.xyz"\ntemperature = 300\nseed = 1\nframe_every = 2\n'
        '[[stage]]\nname = "heat"\nsteps = 6\nthermostat = "csvr"\ntemperature_end = 900\ntimestep = 0.2\n'
        '[[stage]]\nsteps = 4\nshock = "msst"\nshock_speed = 8\ntimestep = 0.1\n'
    )
    return tmp_path


def test_steps_end_a_protocol_early_or_extend_it(folder):
    assert main(["run", "run.toml", "--steps", "12", "--output", "whole.h5"]) == 0
    assert main(["run", "run.toml", "--steps", "3"]) == 0
    assert all(main(["resume", "run.h5", "--steps", steps]) == 0 for steps in ("6", "8", "12"))
    with RunReader("whole.h5") as whole, RunReader("run.h5") as parts:
        assert whole.column("stage").tolist() == [0] * 7 + [1] * 6 and whole.frame_time(-1) == pytest.approx(1.8)
        for name in ("conserved_energy", "pressure_xx", "time", "stage"):
            assert parts.column(name).tolist() == whole.column(name).tolist()


def test_stages_as_flags(folder):
    assert main(["run", "cell.xyz", "--stage", "{steps = 1}", "--stage", "{steps = 2, strain_rate = [1, 0, 0]}"]) == 0
    with RunReader("run.h5") as run:
        assert run.column("stage").tolist() == [0, 0, 1, 1] and run.settings["stage"][1]["strain_rate"] == [1, 0, 0]


@pytest.mark.parametrize(
    "arguments, words",
    [
        ("run run.toml --timestep 0.5", "--timestep would do nothing"),
        ("run cell.xyz --keep-velocities", "no velocities"),
        ("run cell.xyz --thermostat-time 20", "thermostat_time needs a thermostat"),
        ("sweep cell.xyz --vary barostat_time=100,200", "barostat_time needs a barostat"),
        ("run cell.xyz --stage steps", "--stage"),
        ("sweep run.toml --vary timestep=0.1,0.2", "its own timestep"),
        ("sweep cell.xyz --vary barostat=isotropic,full", "barostat needs a pressure"),
        ("sweep cell.xyz --barostat full --vary seed=1,2", "barostat needs a pressure"),
        ("sweep run.toml --vary seed=1,2 --duration 9", "--duration"),
    ],
)
def test_the_command_line_refuses_what_would_do_nothing(folder, capsys, arguments, words):
    assert main(arguments.split()) == 2 and words in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["cell.xyz", "run.toml"]


@pytest.mark.parametrize(
    "flags, qualifier, expected",
    [
        ("--vary pressure=none,1 --barostat axes", "barostat", ["isotropic", "axes"]),
        ("--vary guard=false,true --guard-energy 5", "guard_energy", [10, 5]),
        ("--vary shock=none,msst --shock-speed 6", "shock_speed", [None, 6]),
        ("--vary thermostat=none,csvr --temperature 9 --temperature-end 90", "temperature_end", [None, 90]),
        ("--vary dispersion=uff,d3-zero --dispersion-parameters s8=1 sr6=1", "dispersion_parameters", [None, 1]),
    ],
)
def test_a_sweep_gives_a_qualifier_to_the_runs_that_have_a_use_for_it(
    folder, capsys, no_drawing, flags, qualifier, expected
):
    assert main(["sweep", "cell.xyz", "--steps", "1", "--json", *flags.split()]) == 0
    found = []
    for run in json.loads(capsys.readouterr().out)["runs"]:
        with RunReader(folder / "sweep" / run["file"]) as reader:
            value = reader.settings[qualifier]
        found.append(value.get("s8") if isinstance(value, dict) else value)
    assert found == expected
