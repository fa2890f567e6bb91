"""Products, sums and transposes of blocks: the row exchange, the threads, and widening when a row does not fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .block import Block
from .exchange import send_to_columns, start_fetch
from .partition import Partition
from .row_loops import form_rows, list_by_column, write_transposed
from .simd import TILE
from .threads import map_ranges

_TILES_PER_PIECE = 1500  # less is not worth a thread
_NO_HANDLE = (0, 0, 0, 0, 0)
_NO_GHOSTS, _NO_ARRIVALS = np.empty((0, 5), np.int64), np.empty((0, 4), np.int64)
_NO_FACTORS = {np.dtype(kind): np.empty((0, TILE), kind) for kind in (np.float32, np.float64)}


class Factor(Protocol):
    """What a product needs of a matrix."""

    block: Block
    rows: Partition
    symmetric: bool


@dataclass
class Formula:
    """diag(row_factors) (scale · A B + Σ weight · addend + shift · 1), wanted on `pattern` if there is one."""

    threshold: float
    factors: tuple[Factor, Factor] | None = None
    scale: float = 1.0
    addends: Sequence[tuple[float, Block]] = ()
    shift: float = 0.0
    row_factors: np.ndarray | None = None
    pattern: Block | None = None
    symmetric: bool = False  # of a product: only half of it is formed


def evaluate(formula: Formula, rows: Partition, columns: Partition, dtype: np.dtype) -> Block:
    """This rank's rows of the formula's result."""
    factors, pattern = formula.factors, formula.pattern
    operands = [block for _, block in formula.addends] + [factor.block for factor in factors or ()]
    half = formula.symmetric and factors is not None
    width = max([block.longest for block in ([pattern] if pattern else operands)], default=1)
    if pattern is None and len(operands) > 1:
        width = min(columns.tiles, 4 + int(width * (0.7 if half else 1.15)))
    out = Block(rows.local_tiles, width, dtype)
    out.counts[:] = -1  # not written yet

    b_rows = factors[1].rows if factors else rows
    sources = [*([m.block.handle for m in factors] if factors else [_NO_HANDLE] * 2), (pattern or out).handle]
    handles = np.array([out.handle, *sources, *(block.handle for _, block in formula.addends)])
    weights = np.array([weight / formula.scale for weight, _ in formula.addends], float)
    like = _NO_FACTORS[dtype]
    constants = (
        like if formula.row_factors is None else rows.padded(formula.row_factors, dtype),
        (rows.first, b_rows.first, b_rows.last, columns.size, columns.tiles),
        (float(formula.scale), float(formula.shift), float(formula.threshold)),
        (bool(factors), bool(pattern), half, bool(factors and factors[1].symmetric and rows.matches(b_rows))),
    )

    def form(todo: np.ndarray, ghosts: np.ndarray) -> None:
        nonlocal out

        def work(start: int, stop: int) -> int:
            return form_rows(like, todo[start:stop], handles, weights, ghosts, *constants)

        while needed := max(map_ranges(work, len(todo), 1 + _TILES_PER_PIECE // out.width, pieces_per_thread=8)):
            out = out.resized(min(columns.tiles, needed + needed // 3 + 2))
            handles[0], todo = out.handle, todo[out.counts[todo] < 0]

    if factors and rows.comm.size > 1:
        on_border, finish = start_fetch(
            factors[0].block, factors[1].block, b_rows, formula.threshold / abs(formula.scale)
        )
        form(np.flatnonzero(~on_border), _NO_GHOSTS)  # while the rows travel
        ghosts, buffers = finish()
        form(np.flatnonzero(on_border), ghosts)
        del buffers
    else:
        form(rows.all_local, _NO_GHOSTS)
    return transposed(out, rows, columns, mirror=True) if half else out


def transposed(block: Block, rows: Partition, columns: Partition, mirror: bool = False) -> Block:
    """This rank's rows of the transpose or, with `mirror`, of the symmetric matrix of which `block` holds half."""
    arrivals, buffers = send_to_columns(block, rows, columns) if rows.comm.size > 1 else (_NO_ARRIVALS, None)
    dtype, own = block.values.dtype, np.array(block.handle)
    starts, listing = list_by_column(
        own, (rows.first, rows.last), (columns.first, columns.last), arrivals, TILE * TILE * dtype.itemsize, mirror
    )
    counts = starts[1:] - starts[:-1] + (block.counts if mirror else 0)
    out = Block(columns.local_tiles, int(counts.max(initial=1)), dtype)
    out.counts[:] = 0
    handle = np.array(out.handle)
    map_ranges(
        lambda start, stop: write_transposed(_NO_FACTORS[dtype], handle, own, mirror, starts, listing, start, stop),
        columns.local_tiles,
        1 + 4 * _TILES_PER_PIECE // out.width,
    )
    del buffers
    return out
