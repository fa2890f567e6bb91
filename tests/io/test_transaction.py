"""A transaction reads and writes as a plain file does, wherever its blocks end."""

import os
import tempfile
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from sparsemd.io import journal


@given(st.binary(max_size=40), st.lists(st.tuples(st.integers(0, 90), st.binary(min_size=1, max_size=30)), max_size=6))
def test_writes_are_read_back_and_committed(old, writes):
    with tempfile.TemporaryFile(buffering=0) as file, mock.patch.multiple(journal, _BLOCK=7, HEAD=8):
        file.write(old)
        transaction, expected = journal.Transaction(file.fileno()), bytearray(old)
        for start, data in writes:
            transaction.seek(start)
            transaction.write(data)
            expected += bytes(max(0, start - len(expected)))
            expected[start : start + len(data)] = data
            transaction.seek(start // 2)
            assert transaction.read(len(expected) - start // 2) == expected[start // 2 :]
        assert os.pread(file.fileno(), 200, 0) == old
        transaction.commit()
        assert os.pread(file.fileno(), 200, 0) == expected
