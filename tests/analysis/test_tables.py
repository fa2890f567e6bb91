import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.analysis.tables import csv_text


def read_back(row):
    return next(csv.reader(io.StringIO(csv_text([row]), newline="")))


@settings(max_examples=100)
@given(st.text('=+-@\t\r\n ,"aé1'))
def test_text_survives_and_is_never_a_formula(text):
    cell, _ = read_back([text, 1])
    assert cell in (text, f"'{text}")
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))


def test_numbers_stay_numbers():
    row = [-1.5e-7, np.int64(-3), np.float32(0.5), 10**13 + 1, float("nan"), None, True]
    assert read_back(row) == ["-1.5e-07", "-3", "0.5", "10000000000001", "", "", "true"]
