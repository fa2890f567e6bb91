import re

import numpy as np

from sparsemd.analysis.drawing import inline_svg
from sparsemd.analysis.plots import Curves, Plot


def texts(plot):
    return re.findall(r">([^<>]+)</text>", inline_svg(plot))


def test_lanes_name_each_species_and_its_largest_count():
    counts = Curves(np.arange(3) / 10, {"CH3NO2": np.array([1200, 1100, 900]), "HO": np.array([0, 37, 5])})
    assert {"CH3NO2", "1,200", "HO", "37"} < set(texts(Plot("", "", "time", "molecules", {"": counts}, kind="lanes")))


def test_a_run_that_blew_up_does_not_flatten_the_others():
    def top(focus):
        runs = {"sound": np.array([0, -1, 1.0]), "blown": np.array([0, 5, 90_000.0])}
        curves = {label: Curves(np.arange(3) / 10, {"energy": values}) for label, values in runs.items()}
        return max(float(text) for text in texts(Plot("", "", "t", "energy", curves, focus=focus)) if text[0].isdigit())

    assert top(["sound"]) < 10 and top([]) >= 80_000
