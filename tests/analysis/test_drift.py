import numpy as np
import pytest

from sparsemd.analysis.drift import BLOCK, fit_drift
from tests.analysis.synthetic import Formulas


def test_matches_a_direct_fit_over_several_blocks_despite_a_huge_offset_and_gaps():
    def change(step):
        return np.where(step % 1000 == 7, np.nan, 1e-7 * step + 0.01 * np.sin(step / 17))

    reader = Formulas(2 * BLOCK + 123, conserved_energy=lambda step: change(step) - 3e6)
    step = np.arange(reader.step_count)
    step = step[np.isfinite(change(step))]
    picoseconds, millivolts = step * 0.5e-3, change(step) * 1e3 / 10
    line = np.polyfit(picoseconds, millivolts, 1)
    expected = (line[0], np.std(millivolts - np.polyval(line, picoseconds)), picoseconds[-1])
    assert fit_drift(reader) == pytest.approx(expected, rel=1e-7)
    assert reader.longest_read == BLOCK


@pytest.mark.parametrize("rows", [0, 1])
def test_is_unknown_without_a_step(rows):
    slope, rms, span = fit_drift(Formulas(rows))
    assert np.isnan(slope) and np.isnan(rms) and span == 0
