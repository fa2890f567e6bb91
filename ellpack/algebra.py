"""Products, sums and transposes of blocks: the row exchange, the threads, and more room when a result does not fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .block import LIKE, Block, Pile
from .exchange import mirrored_elsewhere, start_fetch
from .partition import Partition
from .product_loops import GROUP, Job, form_groups
from .threads import map_ranges

_TILES_PER_PIECE = 1500  # less is not worth a thread
_ROUGH = 1e-4  # from this threshold up, a product takes no extra care of its trace
_NO_HANDLE, _NO_GHOSTS = (0, 0, 0, 0, 0), np.empty((0, 5), np.int64)


class Factor(Protocol):
    """What a product needs of a matrix."""

    block: Block
    rows: Partition
    symmetric: bool


@dataclass
class Formula:
    """diag(row_factors) (scale · A B + Σ weight · addend + shift · 1).

    If either is given, the result has only the tiles of `pattern`, and those with a term as large as `beyond`.
    """

    threshold: float
    factors: tuple[Factor, Factor] | None = None
    scale: float = 1.0
    addends: Sequence[tuple[float, Block]] = ()
    shift: float = 0.0
    row_factors: np.ndarray | None = None
    pattern: Block | None = None
    beyond: float | None = None
    symmetric: bool = False  # of a product: only half of it is formed

    def job(self, rows: Partition, columns: Partition) -> Job:
        factors, b_rows = self.factors, self.factors[1].rows if self.factors else rows
        usual = math.nan if self.pattern else self.threshold  # no term is as large as NaN
        beyond = usual if self.beyond is None else max(self.beyond, self.threshold)
        share = self.threshold / max(1, len(self.addends)) if self.row_factors is None else 0.0  # no sum of less passes
        return Job(
            *(rows.first, rows.last, b_rows.first, b_rows.last, b_rows.tiles, columns.size),
            *(float(self.scale), float(self.shift), float(self.threshold)),
            beyond=float(beyond),
            least_addend=float(beyond if self.pattern else share),
            has_product=factors is not None,
            has_pattern=self.pattern is not None,
            half=self.symmetric and factors is not None,
            b_symmetric=self.threshold < _ROUGH
            and factors is not None
            and factors[1].symmetric
            and rows.matches(b_rows)
            and b_rows.matches(columns),
        )


def evaluate(formula: Formula, rows: Partition, columns: Partition, dtype: np.dtype) -> Block:
    """This rank's rows of the formula's result."""
    factors, pattern, job, like = formula.factors, formula.pattern, formula.job(rows, columns), LIKE[dtype]
    blocks = [*((m.block for m in factors) if factors else (None, None)), pattern, *(b for _, b in formula.addends)]
    handles = np.array([block.handle if block else _NO_HANDLE for block in blocks])
    weights = np.array([weight / formula.scale for weight, _ in formula.addends], dtype)
    row_factors = like if formula.row_factors is None else rows.padded(formula.row_factors, dtype)
    per_group = GROUP * (1 + max([block.size for block in blocks if block], default=0) // max(1, rows.local_tiles))

    b_largest = np.full(job.b_tiles, np.inf, np.float32)  # the largest norm in each row of B, where it is known
    if factors:
        b_largest[job.b_first : job.b_last] = factors[1].block.norms[:, 0]

    def form(groups: np.ndarray, ghosts: np.ndarray) -> list[Pile]:
        def work(start: int, stop: int) -> tuple[list[Pile], int]:
            piles, room, total = [], 0, 0
            while start < stop:
                pile = Pile(2 * max(room, per_group) * (stop - start), dtype)
                space = pile.pages.addresses, pile.labels
                done, used, room, products = form_groups(
                    like, job, groups[start:stop], handles, weights, ghosts, b_largest, row_factors, space
                )
                piles.append(pile.close(used))
                start, total = start + done, total + products
            return piles, total

        pieces = map_ranges(work, len(groups), 1 + _TILES_PER_PIECE // per_group, pieces_per_thread=4)
        rows.comm.tile_products += sum(products for _, products in pieces)
        return [pile for piles, _ in pieces for pile in piles]

    groups = np.arange(rows.first // GROUP, -(-rows.last // GROUP) if rows.local_tiles else 0)
    if factors and rows.comm.size > 1:
        screen = formula.threshold / abs(formula.scale)
        on_border, finish = start_fetch(factors[0].block, factors[1].block, factors[1].rows, screen)
        waiting = np.unique((rows.first + np.flatnonzero(on_border)) // GROUP)
        piles = form(np.setdiff1d(groups, waiting, assume_unique=True), _NO_GHOSTS)  # while the rows travel
        ghosts, buffers = finish()
        piles += form(waiting, ghosts)
        del buffers
        if job.half:
            piles += mirrored_elsewhere([pile.listed() for pile in piles], dtype, rows, columns)
    else:
        piles = form(groups, _NO_GHOSTS)
    return Block(rows.local_tiles, piles, dtype)


def transposed(block: Block, rows: Partition, columns: Partition) -> Block:
    """This rank's rows of the transpose."""
    tiles, labels = block.listed(block.norms > 0)
    piles = []
    if rows.comm.size > 1:
        piles = mirrored_elsewhere([(tiles, labels)], block.dtype, rows, columns)
        here = (columns.first <= labels[:, 1]) & (labels[:, 1] < columns.last)
        tiles, labels = tiles[here], labels[here]
    labels[:, 0], labels[:, 1] = labels[:, 1] - columns.first, labels[:, 0] + rows.first
    return Block(columns.local_tiles, [Pile.copied(tiles, block.dtype, labels, block.dtype, True), *piles], block.dtype)
