import numpy as np
import pytest

from sparsemd.analysis.drift import fit_drift
from sparsemd.analysis.series import read_series
from sparsemd.analysis.verdict import judge
from sparsemd.dynamics.records import Event
from sparsemd.settings import Settings
from tests.analysis.synthetic import Formulas


def grades(
    steps=2000,
    slope=0.0,
    jump=0.0,
    residual=1e-4,
    events=(),
    miscount=0.0,
    kelvin=300,
    error=1e-3,
    goal=None,
    fixed=0.0,
    **settings,
):
    """The grades of the run and of its findings. The slope is in meV/atom/ps, and the one-step jump in meV/atom."""

    def energy(step):
        return -500 + (slope * step * 0.5e-3 + 0.02 * np.sin(step) + np.where(step == 15, jump, 0)) * 10 / 1e3

    columns = {"residual": lambda step: np.where(step == 9, residual, 1e-4), "conserved_energy": energy}
    for name, value in (("electron_error", miscount), ("temperature", kelvin), ("force_error", error)):
        columns[name] = lambda step, value=value: np.full(len(step), value)
    reader = Formulas(steps + 1, **columns)
    series, settings = read_series(reader, 100), Settings(steps=steps, **settings)
    verdict = judge(series, fit_drift(reader), events, settings, 10, goal, fixed_share=fixed)
    return verdict.conclusion.grade, {each.title: each.grade for each in verdict.findings if each.grade != "good"}


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        ({"slope": 0.03}, ("good", {})),
        ({"slope": -0.8}, ("caution", {"Drift": "caution"})),
        ({"slope": 0.5}, ("caution", {"Drift": "caution"})),  # 1.9 % of kT
        ({"slope": 0.5, "kelvin": 3000}, ("good", {})),
        ({"slope": 0.5, "steps": 400}, ("good", {})),
        ({"slope": 7}, ("bad", {"Drift": "bad", "Energy error": "caution"})),
        ({"steps": 0}, ("unknown", {"Drift": "unknown", "Energy error": "unknown"})),
        ({"steps": 20, "slope": 7}, ("unknown", {"Drift": "unknown"})),
        ({"steps": 20, "jump": 50}, ("bad", {"Drift": "unknown", "Energy error": "bad"})),
        ({"jump": np.nan}, ("bad", {"Energy error": "bad"})),
        ({"residual": 0.2}, ("bad", {"Residual": "bad"})),
        ({"miscount": -0.02}, ("caution", {"Electron count": "caution"})),
        ({"miscount": np.nan}, ("good", {"Electron count": "unknown"})),
        ({"error": 0.2}, ("bad", {"Force error": "bad"})),
        ({"error": np.nan, "solver": "sparse", "threshold": 1e-5}, ("good", {"Force error": "unknown"})),
        ({"error": np.nan, "solver": "dense"}, ("good", {})),
        ({"steps": 200_000, "slope": 0.3}, ("bad", {"Drift": "bad", "Energy error": "bad"})),
        ({"steps": 200_000, "slope": 0.02, "thermostat": "csvr"}, ("caution", {"Drift": "caution"})),
        ({"events": [Event(5, "stop", ""), Event(5, "resume", "")]}, ("good", {})),
        ({"events": [Event(5, "guard", "")]}, ("good", {})),
        ({"events": [Event(5, "guard", "")], "jump": 3}, ("caution", {"Energy error": "caution"})),
        ({"events": [Event(5, "failure", ""), Event(4, "resume", "")]}, ("good", {})),
        ({"events": [Event(2000, "failure", ""), Event(1999, "resume", "")]}, ("good", {})),
        ({"events": [Event(2001, "failure", ""), Event(2000, "resume", "")]}, ("bad", {"Events": "bad"})),
        ({"events": [Event(2000, "failure", "")]}, ("bad", {"Events": "bad"})),
        ({"jump": 2, "kelvin": 3000}, ("good", {})),  # 0.8 % of kT
        ({"jump": 4, "kelvin": 3000}, ("caution", {"Energy error": "caution"})),
        ({"slope": 0.1}, ("good", {})),
        ({"slope": 0.1, "fixed": 0.95}, ("caution", {"Drift": "caution", "Energy error": "caution"})),
        ({"error": 0.003, "goal": 0.002}, ("caution", {"Force error": "caution"})),
        ({"error": 0.2, "goal": 0.5}, ("bad", {"Force error": "bad"})),
    ],
)
def test_grades(run, expected):
    assert grades(**run) == expected
