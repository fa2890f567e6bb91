import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.analysis.series import extreme_rows, read_series
from tests.analysis.synthetic import Formulas


@settings(max_examples=60)
@given(st.lists(st.floats(), min_size=1, max_size=40), st.integers(1, 9))
def test_every_stretch_keeps_its_finite_extremes(values, stretch):
    values = np.array(values)
    rows = extreme_rows(values, stretch)
    assert np.isfinite(values[rows]).all()
    for start in range(0, len(values), stretch):
        known = [value for value in values[start : start + stretch] if np.isfinite(value)]
        kept = values[rows[rows // stretch == start // stretch]]
        assert (min(known, default=None), max(known, default=None)) == (
            min(kept, default=None),
            max(kept, default=None),
        )


def test_a_long_run_is_read_in_blocks_and_keeps_spikes_of_one_step():
    def residual(step):
        return 2 + np.sin(step) + 50 * (step == 777_777) - 3 * (step == 123_457)

    reader = Formulas(1_000_001, residual=residual, gap=lambda step: np.where(step % 250_000 == 0, 4.0, np.nan))
    series = read_series(reader, 500)
    curves, everything = series.curves["residual"], residual(np.arange(reader.step_count))
    values = curves.columns["residual"]
    assert len(values) < 700 and reader.longest_read < 100_000
    assert curves.x[[0, values.argmin(), values.argmax(), -1]] == pytest.approx([0, 61.7285, 388.8885, 500])
    statistics = series.statistics["residual"]
    assert (statistics.mean, statistics.most) == pytest.approx((everything.mean(), everything.max()))
    assert statistics.row_of_most == 777_777
    assert series.curves["gap"].x.tolist() == [0, 125, 250, 375, 500]


def test_a_short_run_is_kept_whole_and_the_start_up_is_not_a_step():
    series = read_series(Formulas(11, temperature=np.sqrt, seconds=lambda step: 2 + 100.0 * (step == 0)), 500)
    assert series.curves["temperature"].columns["temperature"].tolist() == np.sqrt(np.arange(11)).tolist()
    assert series.statistics["seconds"].mean == 2
