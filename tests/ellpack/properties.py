"""What each operation must give, by NumPy. Every check runs alike on one rank and on several."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

import ellpack

SHAPES = ("full", "scattered", "banded", "arrow", "empty rows", "zero")


def decaying(rng, rows, columns, rate=0.35):
    """Entries that fall off with their distance from the diagonal, over many orders of magnitude."""
    return rng.normal(size=(rows, columns)) * np.exp(-rate * abs(np.subtract.outer(range(rows), range(columns))))


def tile_norms(array):
    padded = np.pad(array.astype(float), [(0, -size % 8) for size in array.shape])
    return np.sqrt((padded.reshape(len(padded) // 8, 8, padded.shape[1] // 8, 8) ** 2).sum(axis=(1, 3)))


def by_entry(tiles, shape):
    return np.kron(tiles, np.ones((8, 8), tiles.dtype))[: shape[0], : shape[1]]


@dataclass
class Trial:
    """The sizes, precision, kind of sparsity and random numbers of one check."""

    sizes: tuple
    dtype: type
    shape: str
    seed: int
    uneven: bool  # whether the ranks get unequal shares, or none

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)

    def array(self, rows, columns, shape=None):
        rng, shape = self.rng, shape or self.shape
        i, j = np.indices((rows, columns))
        kept = {
            "full": True,
            "scattered": rng.random((rows, columns)) < 0.01,
            "banded": abs(i - j) < 5,
            "arrow": (i == j) | (i == rows - 1) | (j == 0),  # its square is full, so rows must widen
            "empty rows": (i // 8 % 3 == 1) & (rng.random((rows, columns)) < 0.3),
            "zero": False,
        }[shape]
        return (rng.normal(size=(rows, columns)) * kept).astype(self.dtype).astype(float)

    def partition(self, size):
        work = np.random.default_rng([self.seed, size]).random(-(-size // 8)) ** 8
        return ellpack.Partition(size, work=work if self.uneven else None)

    def matrix(self, array, threshold=0.0, symmetric=False):
        rows, columns = np.nonzero(array)
        entries = ellpack.Entries(rows, columns, *map(self.partition, array.shape))
        return entries.assemble(array[rows, columns], threshold, self.dtype, symmetric)

    def pair(self, rows, columns, shape=None):
        array = self.array(rows, columns, shape)
        return array, self.matrix(array)

    def close(self, found, expected, allowance=0.0):
        if isinstance(found, ellpack.Matrix):
            assert found.shape == expected.shape
            found = found.to_dense()
        assert np.shape(found) == np.shape(expected)
        rounding = 100 * np.finfo(self.dtype).eps * np.abs(expected).max(initial=1)
        assert np.all(abs(found - expected) <= rounding + allowance)


def conversions(trial):
    array = trial.array(*trial.sizes[:2]).astype(trial.dtype)
    for matrix in (ellpack.from_dense(array), ellpack.from_scipy(scipy.sparse.csr_matrix(array)), trial.matrix(array)):
        assert (matrix.shape, matrix.dtype) == (array.shape, trial.dtype)
        assert np.array_equal(matrix.to_dense(), array)
        assert matrix.to_scipy().format == "csr" and matrix.to_scipy().nnz == np.count_nonzero(array)
    for dtype in (np.float32, np.float64):
        for converted in (matrix.astype(dtype), ellpack.from_dense(array, dtype=dtype)):
            assert converted.dtype == dtype and np.array_equal(converted.to_dense(), array.astype(dtype))
    rows, columns, values = matrix.local_entries()
    mine = matrix.rows.local
    assert np.array_equal(values, array[rows, columns]) and len(values) == np.count_nonzero(array[mine])
    assert np.all((mine.start <= rows) & (rows < mine.stop))


def lists_of_entries(trial):
    size, comm = trial.sizes[0], ellpack.world()
    rows, columns = trial.rng.integers(max(size, 1), size=(2, 5 * size))
    values, place_of, partition = trial.rng.normal(size=5 * size), trial.rng.permutation(size), trial.partition(size)
    expected = np.zeros((size, size))
    np.add.at(expected, (rows, columns), values)
    share = slice(comm.rank, None, comm.size)
    trial.close(ellpack.from_entries(rows[share], columns[share], values[share], partition, 0, trial.dtype), expected)

    entries = ellpack.Entries(rows, columns, partition, place_of=place_of)
    trial.close(entries.assemble(values, 0, trial.dtype).to_dense()[np.ix_(place_of, place_of)], expected)
    array, other = trial.pair(size, size)
    assert np.array_equal(comm.sum(entries.extract(other)), array[place_of[rows], place_of[columns]])


def sums(trial):
    (a, x), (b, y) = trial.pair(*trial.sizes[:2]), trial.pair(*trial.sizes[:2], "scattered")
    factors = trial.rng.normal(size=len(a))
    trial.close(x + y, a + b)
    trial.close(x - y, a - b)
    trial.close(-x / 4, -a / 4)
    trial.close(np.float64(3) * x * 0.5, 1.5 * a)
    trial.close(x.scale_rows(factors), factors[:, None] * a)
    trial.close(ellpack.combine([(2, x), (0, x), (-0.5, y)]), 2 * a - 0.5 * b)
    assert (x - x).norm() == 0
    c, z = trial.pair(len(a), len(a))
    trial.close(ellpack.combine([(3, z)], shift=-2), 3 * c - 2 * np.eye(len(c)))
    trial.close(ellpack.identity(z.rows, dtype=trial.dtype) + z, np.eye(len(c)) + c)


def transposes(trial):
    a, x = trial.pair(*trial.sizes[:2])
    assert np.array_equal(x.T.to_dense(), a.T) and np.array_equal(x.transpose().T.to_dense(), a)
    trial.close(x.T @ x, a.T @ a)


def products(trial):
    m, k, n = trial.sizes
    (a, x), (b, y) = trial.pair(m, k), trial.pair(k, n)
    assert (x @ y).dtype == trial.dtype
    trial.close(x @ y, a @ b)
    mixed = x.astype(np.float32) @ y.astype(np.float64)
    assert mixed.dtype == np.float64
    trial.close(mixed, a.astype(np.float32) @ b)
    assert np.array_equal(x.to_dense(), a) and np.array_equal(y.to_dense(), b)


def fused_products(trial):
    m, k, _ = trial.sizes
    (a, x), (b, y), (c, z), (d, w) = trial.pair(m, k), trial.pair(k, m), trial.pair(m, m, "banded"), trial.pair(m, m)
    for scale in (-0.7, 0):
        found = x.multiply(y, scale=scale, plus=[(2, z), (-3, w)], shift=0.25)
        trial.close(found, scale * a @ b + 2 * c - 3 * d + 0.25 * np.eye(m))


def symmetric_products(trial):
    m, k, _ = trial.sizes
    (a, x), c = trial.pair(m, k), trial.array(m, m)
    c = np.triu(c) + np.triu(c, 1).T
    z = trial.matrix(c, symmetric=True)
    found = x.multiply(x.T, scale=2, plus=[(-1, z)], shift=3, symmetric=True)
    expected = 2 * a @ a.T - c + 3 * np.eye(m)
    trial.close(found, expected)
    trial.close(found @ found, expected @ expected)
    trial.close(found @ z, expected @ c)  # two symmetric matrices, whose product is not
    trial.close(x.T @ found, a.T @ expected)
    trial.close(z.scale_rows(np.arange(m)).T, c * np.arange(m))
    noticed = ellpack.from_dense(c, dtype=trial.dtype)
    trial.close(noticed @ noticed, c @ c)


def pattern_products(trial):
    m, k, n = trial.sizes
    (a, x), (b, y), (c, z) = trial.pair(m, k), trial.pair(k, n), trial.pair(m, n)
    p, pattern = trial.pair(m, n, "scattered")
    trial.close(x.multiply(y, pattern=pattern, plus=[(1, z)]), (a @ b + c) * by_entry(tile_norms(p) > 0, p.shape))
    p = trial.array(m, m, "scattered")
    found = x.multiply(x.T, symmetric=True, pattern=trial.matrix(p + p.T))
    trial.close(found, a @ a.T * by_entry(tile_norms(p + p.T) > 0, p.shape))


def products_beyond_a_pattern(trial):
    """A tile outside the pattern is there, and whole, if one of its terms is large; and else it is absent."""
    (m, k, n), beyond = trial.sizes, 10 ** trial.rng.uniform(-4, 0)
    a, b, c = (decaying(trial.rng, *shape).astype(trial.dtype).astype(float) for shape in ((m, k), (k, n), (m, n)))
    x, (p, pattern) = trial.matrix(a), trial.pair(m, m, "scattered")
    cases = [(b, c, *trial.pair(m, n, "scattered"), False), (a.T, np.zeros((m, m)), p + p.T, pattern + pattern.T, True)]
    for right, addend, p, pattern, symmetric in cases:
        terms = [(3, trial.matrix(addend))]
        found = x.multiply(
            trial.matrix(right), scale=-2, plus=terms, symmetric=symmetric, pattern=pattern, beyond=beyond
        )
        largest = (2 * tile_norms(a)[:, :, None] * tile_norms(right)).max(axis=1, initial=0)
        largest, there = np.maximum(largest, 3 * tile_norms(addend)), tile_norms(found.to_dense()) > 0
        expected, near = -2 * a @ right + 3 * addend, tile_norms(p) > 0
        trial.close(found, expected * by_entry(there | near | (largest > 1.001 * beyond), expected.shape))
        assert not (there & ~near & (largest < 0.63 * beyond)).any()
    found = x.multiply(trial.matrix(b), beyond=beyond)
    largest, there = (
        (tile_norms(a)[:, :, None] * tile_norms(b)).max(axis=1, initial=0),
        tile_norms(found.to_dense()) > 0,
    )
    trial.close(found, a @ b * by_entry(there | (largest > 1.001 * beyond), found.shape))
    assert not (there & (largest < 0.63 * beyond)).any()


def restrictions(trial):
    m, n, _ = trial.sizes
    (a, x), rows, columns = trial.pair(m, n), trial.rng.random(m) < 0.1, trial.rng.random(n) < 0.1
    for chosen, found in ((np.ones(n), x.restricted(rows)), (columns, x.restricted(rows, columns))):
        assert np.array_equal(found.to_dense(), a * by_entry(tile_norms(np.outer(rows, chosen)) > 0, a.shape))
    assert ellpack.world().sum(len(x.local_entries(0.5)[2])) == (abs(a) > 0.5).sum()


def numbers(trial):
    m, n, _ = trial.sizes
    (a, x), (b, y), vectors = trial.pair(m, n), trial.pair(m, n, "banded"), trial.rng.normal(size=(n, 2))
    trial.close(x @ vectors[:, 0], a @ vectors[:, 0])
    trial.close(x @ vectors, a @ vectors)
    trial.close(x.diagonal(), a.diagonal())
    trial.close(x.trace(), a.trace())
    trial.close(x.dot(y), np.vdot(a, b))
    trial.close(x.row_dots(y), (a * b).sum(axis=1))
    trial.close(x.norm(), np.linalg.norm(a))
    largest = np.linalg.norm(tile_norms(a), axis=1).max(initial=0)
    assert 0.9999 * largest <= x.row_norm() <= 1.26 * largest
    tiles = (tile_norms(a) > 0).sum(axis=1)
    assert np.array_equal(x.row_tiles(), tiles)
    trial.close(x.row_entries(), min(n, 8 * tiles.sum() / max(len(tiles), 1)))


def spectral_bounds(trial):
    a, x = trial.pair(trial.sizes[0] + 1, trial.sizes[0] + 1)
    (low, high), eigenvalues = x.spectral_bounds(), np.linalg.eigvals(a).real
    widest = abs(a).sum(axis=1).max() + 1e-6
    assert -widest <= low <= eigenvalues.min() + 1e-6 and eigenvalues.max() - 1e-6 <= high <= widest


def truncation(trial):
    """Tiles above the threshold stay whole, and those well below it go."""
    threshold = 10 ** trial.rng.uniform(-7, -1)
    a = decaying(trial.rng, *trial.sizes[:2]).astype(trial.dtype)
    norms, whole = by_entry(tile_norms(a), a.shape), trial.matrix(a)
    for matrix in (
        ellpack.from_dense(a, threshold),
        whole.truncated(threshold),
        trial.matrix(a).truncated(threshold, copy=False),
        ellpack.combine([(1, whole)], threshold=threshold),
    ):
        found = matrix.to_dense()
        assert matrix.threshold == threshold
        assert np.array_equal(found[norms > 1.001 * threshold], a[norms > 1.001 * threshold])
        assert not found[norms < 0.79 * threshold].any()
        trial.close(matrix * 1e-9 * 1e9, found)


def truncated_products(trial):
    """A tile is off by no more than the products of tiles that are below the threshold, and one threshold more."""
    (m, k, n), threshold = trial.sizes, 10 ** trial.rng.uniform(-6, -1)
    a, b = (decaying(trial.rng, *shape).astype(trial.dtype).astype(float) for shape in ((m, k), (k, n)))
    x = trial.matrix(a)
    for right, scale, symmetric in ((b, 1, False), (b, -30, False), (a.T, 1, True)):
        terms = abs(scale) * tile_norms(a)[:, :, None] * tile_norms(right)
        allowance = (terms * (terms < 1.001 * threshold)).sum(axis=1) + threshold
        found = x.multiply(trial.matrix(right), scale=scale, symmetric=symmetric, threshold=threshold)
        trial.close(found, scale * a @ right, by_entry(allowance, found.shape))
        kept = tile_norms(found.to_dense())
        assert np.all(kept[kept > 0] > 0.79 * threshold)
    assert (trial.matrix(a, threshold) @ trial.matrix(b, threshold / 10)).threshold == threshold


def not_a_number(trial):
    """No threshold hides a NaN or an infinity."""
    size = trial.sizes[0] + 1
    a = trial.array(size, size) + np.eye(size)
    row, column = trial.rng.integers(size, size=2)
    for bad in (np.nan, np.inf):
        a[row, column] = bad
        x, one = trial.matrix(a, 1e-3), ellpack.identity(trial.partition(size), dtype=trial.dtype)
        for result in (x @ one, one @ x, x + one, x.T.T, x.truncated(10.0), x * 1e-20):
            assert not np.isfinite(result.to_dense()[row, column]) and not np.isfinite(result.norm())
        assert not np.isfinite((x @ np.ones(size))[row])


CHECKS = [
    conversions,
    lists_of_entries,
    sums,
    transposes,
    products,
    fused_products,
    symmetric_products,
    pattern_products,
    products_beyond_a_pattern,
    restrictions,
    numbers,
    spectral_bounds,
    truncation,
    truncated_products,
    not_a_number,
]
