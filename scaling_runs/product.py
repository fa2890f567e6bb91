"""`a @ a` for the density matrix of water. SciPy's product is whole and exact; ours is a screened half."""

from __future__ import annotations

import timeit
from typing import Any

import numpy as np
from ase import Atoms
from common import Benchmark, repeated
from scipy.sparse import csr_matrix

import ellpack
from sparsemd.consistency.scf import ScfOptions, SelfConsistency
from sparsemd.dynamics.setup import make_system, options_of
from sparsemd.geometry.checks import checked_structure
from sparsemd.ledger import Ledger
from sparsemd.machine import TILE
from sparsemd.settings import Settings

_DENSE_SIZE = 1024


def product_seconds(a: Any, b: Any, repeats: int) -> float:
    return float(np.median(timeit.repeat(lambda: a @ b, number=1, repeat=repeats)))


def occupation_matrix(atoms: Atoms, **chosen: Any) -> csr_matrix:
    """The self-consistent density matrix in the orthogonal basis and the program's order, cut element by element."""
    settings, structure, ledger = Settings(solver="sparse", threads=1, **chosen), checked_structure(atoms), Ledger()
    system = make_system(structure, settings, ellpack.world(), ledger)
    surface = system.at(system.share.own(structure))
    converge = SelfConsistency(options_of(ScfOptions, settings), system.truncation, ledger, np.nan)
    solution: Any = converge(surface, surface.guess(None))
    matrix = ellpack.combine([(0.5, solution.density._expansions[0].w)], 0.5).to_scipy().astype(float)
    matrix = (matrix + matrix.T) / 2
    matrix.data[abs(matrix.data) < settings.threshold] = 0
    matrix.eliminate_zeros()
    return matrix


def square_operations(a: ellpack.Matrix) -> float:
    """The floating-point operations of `a @ a`: half of the tile products that pass the screen, by symmetry."""
    block, products = a.block, 0
    for norms, count in zip(block.norms, block.counts, strict=True):  # row k is also column k
        products += int((np.outer(norms[:count], norms[:count]) >= a.threshold).sum())
    return 2.0 * TILE**3 * products / 2


def add_rates(benchmark: Benchmark, matrix: csr_matrix, threshold: float) -> None:
    """The tile kernel on this matrix and on a full one, beside BLAS, in 10⁹ operations per second."""
    for precision, dtype in (("single", np.float32), ("double", np.float64)):
        sparse = ellpack.from_scipy(matrix, threshold, dtype)
        left, right = np.random.default_rng(0).random((2, _DENSE_SIZE, _DENSE_SIZE)).astype(dtype)
        pairs = {
            "tiles_density_matrix": (sparse, sparse, square_operations(sparse)),
            "tiles_full_matrix": (ellpack.from_dense(left), ellpack.from_dense(right), 2 * _DENSE_SIZE**3),
            "BLAS_full_matrix": (left, right, 2 * _DENSE_SIZE**3),
        }
        rates = {name: work / product_seconds(a, b, 7) / 1e9 for name, (a, b, work) in pairs.items()}
        benchmark.add("GFlop/s", precision=precision, **rates)


def main() -> None:
    benchmark = Benchmark("product", __doc__, atoms=(2400, "of water"), threshold=(1e-6, "of matrix and product"))
    atoms, threshold = repeated("water", benchmark.arguments.atoms), benchmark.arguments.threshold
    matrix = occupation_matrix(atoms, threshold=threshold)
    exact = matrix @ matrix
    for precision, dtype in (("single", np.float32), ("double", np.float64)):
        csr = matrix.astype(dtype)
        tiled = ellpack.from_scipy(csr, threshold)
        error = abs((tiled @ tiled).to_scipy() - exact).max()
        theirs, ours = product_seconds(csr, csr, 3), product_seconds(tiled, tiled, 15)
        benchmark.add(
            "square",
            precision=precision,
            atoms=len(atoms),
            row_entries=matrix.nnz / matrix.shape[0],
            SciPy_s=theirs,
            ellpack_s=ours,
            times_faster=theirs / ours,
            largest_error=error,
        )
    add_rates(benchmark, matrix, threshold)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
