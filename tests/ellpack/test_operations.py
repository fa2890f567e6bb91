"""Every operation on one rank, against NumPy."""

import numba
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import extending

import ellpack
from ellpack import simd
from tests.ellpack.properties import CHECKS, SHAPES, Trial, decaying

SIZES = st.sampled_from([0, 1, 7, 8, 9, 64]) | st.integers(2, 150)
TRIALS = st.builds(
    Trial,
    st.tuples(SIZES, SIZES, SIZES),
    st.sampled_from([np.float64, np.float32]),
    st.sampled_from(SHAPES),
    st.integers(0, 2**32),
    st.just(False),
)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_against_numpy(check):
    @settings(max_examples=60)
    @given(TRIALS)
    def run(trial):
        check(trial)

    run()


def test_rows_widen_from_two_tiles_to_all():
    arrow = np.eye(500)
    arrow[0], arrow[:, 0] = 1, 1
    column, row = ellpack.from_dense(np.tril(arrow)), ellpack.from_dense(np.triu(arrow))
    assert column.row_tiles().max() == 2
    assert np.array_equal((column @ row).to_dense(), np.tril(arrow) @ np.triu(arrow))


def test_error_and_fill_follow_the_threshold():
    array = decaying(np.random.default_rng(0), 600, 600, rate=0.15)
    fills = []
    for threshold in (1e-2, 1e-4, 1e-6, 1e-8):
        matrix = ellpack.from_dense(array, threshold)
        square = matrix @ matrix
        assert abs(square.to_dense() - array @ array).max() < 5 * threshold
        fills.append(square.row_entries())
    assert np.all(np.diff(fills) > 0) and fills[-1] < 300


@pytest.mark.parametrize("scale", [1e-100, 1e-25, 1e25, 1e100])
def test_threshold_zero_keeps_numbers_of_any_size(scale):
    array = np.random.default_rng(0).normal(size=(20, 20))
    matrix = ellpack.from_dense(scale * array)
    assert np.allclose((matrix @ matrix.T).to_dense() / scale**2, array @ array.T, rtol=0, atol=1e-12)


def test_a_nearly_symmetric_matrix_is_not_taken_for_symmetric():
    array = np.ones((30, 30))
    array[2, 25] += 1e-10
    assert np.array_equal(ellpack.from_dense(array).T.to_dense(), array.T)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "coo_matrix", "lil_matrix", "dia_matrix", "bsr_array"])
def test_any_scipy_format_and_integers(kind):
    array = np.arange(-20, 100).reshape(10, 12) % 7
    matrix = ellpack.from_scipy(getattr(scipy.sparse, kind)(array))
    assert matrix.dtype == np.float64 and np.array_equal(matrix.to_dense(), array)


def test_results_outlive_their_operands():
    """Memory is used again, but never while something still reads it."""
    array = decaying(np.random.default_rng(0), 300, 300)
    matrix = ellpack.from_dense(array)
    kept = (matrix.T, matrix.diagonal(), matrix.to_scipy(), matrix.local_entries()[2])
    del matrix
    for _ in range(20):
        ellpack.from_dense(np.ones((300, 300)))
    assert np.array_equal(kept[0].to_dense(), array.T) and np.array_equal(kept[1], array.diagonal())
    assert np.array_equal(kept[2].toarray(), array) and np.array_equal(np.sort(kept[3]), np.sort(array, axis=None))


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("wide", [False, True])
def test_the_products_for_narrow_and_wide_vectors_on_any_cpu(wide, dtype, error, monkeypatch):
    monkeypatch.setattr(simd, "has_wide_vectors", lambda: wide)
    # New intrinsics, since numba remembers what it has made of the others.
    left, start, add, end = (
        extending.intrinsic(one._defn) for one in (simd.as_left_factor, simd.no_sums, simd.multiply_add, simd.summed)
    )

    @numba.njit
    def twice_the_product(a, b, out):
        simd.store(left(simd.load(a, a.ctypes.data)), out.ctypes.data)
        sums = add(add(start(a), out.ctypes.data, b.ctypes.data), out.ctypes.data, b.ctypes.data)
        simd.store(end(sums), out.ctypes.data)

    a, b, out = np.random.default_rng(0).normal(size=(3, 8, 8)).astype(dtype)
    twice_the_product(a, b, out)
    assert out == pytest.approx(2 * a @ b, abs=error)


def test_threads_change_no_bit():
    rng = np.random.default_rng(0)
    offsets = range(-40, 41)
    band = scipy.sparse.diags([rng.normal(size=20_000 - abs(k)) * 0.8 ** abs(k) for k in offsets], offsets).tocsr()
    band, vector, results = band + band.T, rng.normal(size=20_000), []
    try:
        for threads in (1, 3):
            ellpack.set_threads(threads)
            matrix = ellpack.from_scipy(band, threshold=1e-7)
            square = matrix @ matrix
            results.append([square @ vector, (square @ matrix - matrix).T @ vector, square.row_dots(matrix)])
    finally:
        ellpack.set_threads(1)
    assert np.array_equal(*results)
    assert np.allclose(results[0][0], band @ (band @ vector), rtol=0, atol=1e-5)


SQUARE, WIDE = np.ones((10, 10)), np.ones((10, 20))
BAD_CALLS = {
    "product of other shapes": lambda square, wide: wide @ square,
    "sum of other shapes": lambda square, wide: square + wide,
    "dot of other shapes": lambda square, wide: square.dot(wide),
    "addend of another shape": lambda square, wide: square.multiply(square, plus=[(1, wide)]),
    "pattern of another shape": lambda square, wide: square.multiply(square, pattern=wide),
    "shift of a rectangle": lambda square, wide: ellpack.combine([(1, wide)], shift=1),
    "symmetric rectangle": lambda square, wide: square.multiply(wide, symmetric=True),
    "bounds of a rectangle": lambda square, wide: wide.spectral_bounds(),
    "short vector": lambda square, wide: wide @ np.ones(10),
    "complex vector": lambda square, wide: square @ np.full(10, 1j),
    "short row factors": lambda square, wide: wide.scale_rows(np.ones(3)),
    "sum of nothing": lambda square, wide: ellpack.combine([]),
    "integer precision": lambda square, wide: square.astype(int),
    "complex matrix": lambda square, wide: ellpack.from_dense(1j * SQUARE),
    "one dimension": lambda square, wide: ellpack.from_dense(SQUARE[0]),
    "negative threshold": lambda square, wide: ellpack.from_dense(SQUARE, threshold=-1),
    "NaN threshold": lambda square, wide: ellpack.from_dense(SQUARE, threshold=np.nan),
    "NaN threshold of a product": lambda square, wide: square.multiply(square, threshold=np.nan),
    "NaN threshold of a copy": lambda square, wide: square.truncated(np.nan),
    "entry outside": lambda square, wide: ellpack.from_entries([10], [0], [1.0], square.rows),
    "position outside": lambda square, wide: ellpack.Entries([0], [10], square.rows),
    "more rows than columns listed": lambda square, wide: ellpack.Entries([0, 1], [0], square.rows),
    "too few values": lambda square, wide: ellpack.Entries([0, 1], [0, 1], square.rows).assemble([1.0], 0),
    "extract from another shape": lambda square, wide: ellpack.Entries([0], [0], square.rows).extract(wide),
    "work of another length": lambda square, wide: ellpack.Partition(100, work=np.ones(3)),
    "no threads": lambda square, wide: ellpack.set_threads(0),
}


@pytest.mark.parametrize("name", BAD_CALLS)
def test_bad_arguments_are_refused(name):
    with pytest.raises(ValueError):
        BAD_CALLS[name](ellpack.from_dense(SQUARE), ellpack.from_dense(WIDE))


def test_no_element_wise_arithmetic_by_mistake():
    matrix = ellpack.from_dense(SQUARE)
    for mistake in (lambda: matrix * matrix, lambda: matrix + 1, lambda: SQUARE * matrix):
        with pytest.raises(TypeError):
            mistake()
