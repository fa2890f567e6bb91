"""The report of a made-up shock whose state is known, and the Hugoniot of a sweep."""

import json

import numpy as np
import pytest

from sparsemd.analysis.course import passed_stages
from sparsemd.analysis.shocks import read_shocks
from sparsemd.cli.main import main
from sparsemd.io.run_reader import RunReader
from sparsemd.settings import Settings
from tests.analysis.synthetic import Parsed, frame, read_csv, write_run
from tests.samples import small_cell

STEPS, BEFORE, VOLUME, SPEED, START = 700, 100, 60.0, 5.0, 0.3
DENSITY = 2 * 18.015 * 1.660539 / VOLUME  # g/cm³, which times (km/s)² gives GPa


def shocked(path, compression=0.4, off=0.0, rise=30.0):
    """Two waters. The stress ends `off` the Rayleigh line by this share."""
    step = np.arange(STEPS + 1)
    strain = compression * (1 - np.exp(-np.maximum(step - BEFORE, 0) / rise))
    rayleigh = START + DENSITY * SPEED**2 * strain
    stress = rayleigh + off * (rayleigh - START) + 0.5 * (-1) ** step
    hugoniot = -20 + (stress + START) / 160.21766 * VOLUME * strain / 2
    columns = {
        "stage": step > BEFORE,
        "volume": VOLUME * (1 - strain),
        "pressure_zz": stress,
        "temperature": 300 + 2e3 * strain,
    }
    columns |= {"rayleigh_pressure": rayleigh, "unshocked_pressure": np.full(STEPS + 1, START)}
    columns |= {"total_energy": hugoniot, "hugoniot_energy": hugoniot}
    stages = [{"steps": BEFORE, "name": "<rest>"}, {"steps": STEPS - BEFORE, "shock": "msst"}]
    settings = {"stage": stages, "shock_speed": SPEED, "shock_axis": "z", "frame_every": 100}
    return write_run(path, [8, 1, 1] * 2, STEPS, lambda _: frame(6, cell=4 * np.eye(3)), columns, **settings)


def reported(path, capsys):
    assert main(["report", str(path), "--output", str(path.with_suffix(".html")), "--json"]) == 0
    (summary,) = json.loads(capsys.readouterr().out)["runs"].values()
    return summary, Parsed(path.with_suffix(".html"))


def test_the_state_of_a_shock_and_the_marks_of_its_stages(tmp_path, capsys):
    summary, page = reported(shocked(tmp_path / "run.h5"), capsys)
    (state,), expected = summary["shocks"], {"shock_speed": 5, "particle_speed": 2, "temperature": 1100}
    expected |= {"stress": START + DENSITY * 10, "specific_volume": 0.6 / DENSITY, "rayleigh_deviation": 0}
    assert {key: state[key] for key in expected} == pytest.approx(expected, rel=1e-4, abs=1e-6)
    assert summary["findings"][-1]["grade"] == "good"
    stages = read_csv(page.downloads["stages.csv"])
    assert [(row["name"], float(row["to (ps)"])) for row in stages] == [("<rest>", 0.05), ("2nd stage", 0.35)]
    assert page.text.count("2nd stage") > 8 and "rest" not in page.tags
    assert {"rayleigh.csv", "hugoniot.csv", "pressure_tensor.csv"} <= page.downloads.keys()


@pytest.mark.parametrize(
    "options, words",
    [({"off": 0.07}, "7.0% off"), ({"compression": 0.0}, "No shock"), ({"rise": 2000.0}, "still changes")],
)
def test_a_shock_that_has_not_settled_calls_for_caution(tmp_path, capsys, no_drawing, options, words):
    finding = reported(shocked(tmp_path / "run.h5", **options), capsys)[0]["findings"][-1]
    assert finding["grade"] == "caution" and words in finding["text"]


def unformed(tmp_path, strain, stress, **settings):
    """The text of the finding, on a shock with these values by step."""
    columns = {"volume": VOLUME * (1 - strain), "pressure_xx": stress, "unshocked_pressure": np.full(STEPS + 1, START)}
    with RunReader(write_run(tmp_path / "run.h5", [8, 1, 1] * 2, STEPS, None, columns, **settings)) as reader:
        (shock,) = read_shocks(reader, passed_stages(reader, Settings(**reader.settings)))
    assert "No shock" in shock.finding.text and np.isnan(shock.state["shock_speed"])
    return shock.finding.text


@pytest.mark.parametrize(
    ("speed", "excess", "period", "advice"),
    [(1, 0, 100, "Raise shock_speed"), (6, 1.2, 100, "Let the box settle"), (6, 0, 10_000, "Run for longer")],
)
def test_the_advice_on_an_msst_that_has_not_formed_fits_the_cause(tmp_path, speed, excess, period, advice):
    """The speed of sound is 2 km/s. The cell sets out again and again, and the stress at V₀ may exceed P₀."""
    strain = 0.05 * np.abs(np.sin(np.pi * np.arange(STEPS + 1) / period))
    assert advice in unformed(tmp_path, strain, START + excess + DENSITY * 4 * strain, shock="msst", shock_speed=speed)


@pytest.mark.parametrize(
    ("target", "reached", "advice"), [(0.1, 1, "above that of the unshocked"), (9, 0.1, "longer"), (1, 1, "too weak")]
)
def test_and_so_does_that_on_a_hugoniostat(tmp_path, target, reached, advice):
    jump = reached * (target - START) * np.minimum(np.arange(STEPS + 1) / 100, 1)
    text = unformed(tmp_path, jump / 100, START + jump, shock="hugoniostat", pressure=target)
    assert advice in text and "shock_speed" not in text


def test_the_unshocked_state_is_the_one_that_the_run_has_settled_on(tmp_path):
    """P₀ and E₀ are means, which differ from the values of the shock's first step."""
    step = np.arange(STEPS + 1)
    strain, pressure_0 = np.clip((step - 100) / 500, 0, 0.4), np.where(step < 100, -1, START)
    stress = pressure_0 + DENSITY * SPEED**2 * strain
    rise = (stress + pressure_0) / 160.21766 * VOLUME * strain / 2
    columns = {"volume": VOLUME * (1 - strain), "pressure_xx": stress, "unshocked_pressure": pressure_0}
    columns |= {"hugoniot_energy": -20 + rise, "total_energy": np.where(step < 100, -19, -20 + 1.1 * rise)}
    path = write_run(tmp_path / "run.h5", [8, 1, 1] * 2, STEPS, None, columns, shock="msst", shock_speed=SPEED)
    with RunReader(path) as reader:
        (shock,) = read_shocks(reader, passed_stages(reader, Settings(**reader.settings)))
    found = [shock.state[key] for key in ("unshocked_pressure", "shock_speed", "hugoniot_deviation")]
    assert found == pytest.approx([START, SPEED, 0.1], rel=1e-4)


def test_a_sweep_of_the_speed_draws_the_hugoniot(tmp_path, capsys):
    small_cell().write(tmp_path / "cell.xyz")
    flags = "--shock msst --vary shock_speed=8,6 --barostat-time 40 --steps 300 --timestep 0.4"
    flags += " --temperature 300 --seed 1 --json"
    assert main(["sweep", str(tmp_path / "cell.xyz"), *flags.split(), "--output", str(tmp_path / "sweep")]) == 0
    states = [run["shocks"][0] for run in json.loads(capsys.readouterr().out)["runs"]][::-1]
    assert [state["shock_speed"] for state in states] == pytest.approx([6, 8], rel=0.15)
    page = Parsed(tmp_path / "sweep" / "report.html")
    for name, keys in (("us_up", ("particle_speed", "shock_speed")), ("p_v", ("specific_volume", "stress"))):
        drawn = [list(map(float, row.values())) for row in read_csv(page.downloads[f"hugoniot_{name}.csv"])]
        assert np.array(drawn) == pytest.approx(np.array([[state[key] for key in keys] for state in states]))
