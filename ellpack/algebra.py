"""Products, sums and transposes of blocks: the row exchange, the threads, and more room when a result does not fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .block import LIKE, Block, Pile
from .exchange import (
    Factor,
    Ghosts,
    border_groups,
    joined,
    largest_by_row,
    mirrored_elsewhere,
    partners_of,
    seen_from_rows,
    start_fetch,
)
from .partition import Partition
from .product_loops import GROUP, Job, form_groups
from .simd import TILE
from .threads import map_ranges
from .wire import Partners

_TILES_PER_PIECE = 1500  # less is not worth a thread
# One group in so many is formed before the other ranks' rows are there. More would tear up what the cache holds.
_EARLY, _FEWEST_TO_SPLIT = 8, 32
_ROUGH = 1e-4  # from this threshold up, a product takes no extra care of its trace
_NO_HANDLE, _NO_GHOSTS, _NO_NORMS = (0, 0, 0, 0, 0), np.empty((0, 5), np.int64), np.empty(0, np.float32)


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
    row_factors: np.ndarray | None = None  # (tiles, 8), of this rank's rows
    pattern: Block | None = None
    beyond: float | None = None
    symmetric: bool = False  # of a product: only half of it is formed

    def job(self, rows: Partition, columns: Partition) -> Job:
        factors, b_rows = self.factors, self.factors[1].rows if self.factors else rows
        usual = math.nan if self.pattern else self.threshold  # no term is as large as NaN
        beyond = usual if self.beyond is None else max(self.beyond, self.threshold)
        share = self.threshold / max(1, len(self.addends)) if self.row_factors is None else 0.0  # no sum of less passes
        return Job(
            *(rows.window.first, rows.window.last, b_rows.window.first, b_rows.window.last),
            columns.size - TILE * columns.window.base,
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
    row_factors = like if formula.row_factors is None else formula.row_factors
    per_group = GROUP * (1 + max([block.size for block in blocks if block], default=0) // max(1, rows.local_tiles))

    def form(groups: np.ndarray, ghosts: Ghosts | None = None) -> list[Pile]:
        of_b = ghosts[:2] if ghosts else (_NO_GHOSTS, largest_by_row(factors[1]) if factors else _NO_NORMS)
        operands = handles, weights, *of_b, len(columns.window.tiles), row_factors

        def work(start: int, stop: int) -> tuple[list[Pile], int]:
            piles, room, total = [], 0, 0
            while start < stop:
                pile = Pile(2 * max(room, per_group) * (stop - start), dtype)
                space = pile.pages.addresses, pile.labels
                done, used, room, products = form_groups(like, job, groups[start:stop], *operands, space)
                piles.append(pile.close(used))
                start, total = start + done, total + products
            return piles, total

        pieces = map_ranges(work, len(groups), 1 + _TILES_PER_PIECE // per_group, pieces_per_thread=4)
        rows.comm.tile_products += sum(products for _, products in pieces)
        return [pile for piles, _ in pieces for pile in piles]

    groups = np.arange(job.first // GROUP, -(-job.last // GROUP) if rows.local_tiles else 0)
    if rows.comm.size == 1:
        return Block(rows.local_tiles, form(groups), dtype, ())
    partners = _inherited(
        [block for block in blocks[1:] if block], columns, find=bool(factors) and rows.matches(columns)
    )
    if not factors:
        return Block(rows.local_tiles, form(groups), dtype, partners)
    finish = start_fetch(*factors, job.threshold / abs(job.scale), job.beyond / abs(job.scale), job.half)
    piles = []
    if len(groups) >= _FEWEST_TO_SPLIT:
        early = np.flatnonzero(~border_groups(factors[0]))[: len(groups) // _EARLY]
        piles, groups = form(groups[early]) if len(early) else [], np.delete(groups, early)  # while the rows travel
    ghosts = finish()
    piles += form(groups, ghosts)
    partners = None if partners is None else joined(partners, ghosts.partners)
    if job.half and partners is not None:
        error = rows.rounding * job.threshold
        piles.append(mirrored_elsewhere(piles or [Pile(0, dtype).close(0)], dtype, (rows, columns), partners, error))
    return Block(rows.local_tiles, piles, dtype, partners)


def _inherited(blocks: list[Block], columns: Partition, find: bool) -> Partners | None:
    """The partners of all these blocks. None if some do not know theirs, and are not to `find` them."""
    if find or all(block.partners is not None for block in blocks):
        return joined(*(partners_of(block, columns) for block in blocks))
    return None


def transposed(block: Block, rows: Partition, columns: Partition) -> Block:
    """This rank's rows of the transpose."""
    (tiles, labels), dtype, window, piles = block.listed(block.norms > 0), block.dtype, columns.window, []
    if rows.comm.size > 1:
        piles = [mirrored_elsewhere((tiles, labels), dtype, (rows, columns), partners_of(block, columns), 0.0)]
        here = np.flatnonzero((labels[:, 1] - window.first).view(np.uint32) < columns.local_tiles)
        tiles, labels = tiles.take(here), labels.take(here, axis=0)
    labels[:, 0], labels[:, 1] = labels[:, 1] - window.first, labels[:, 0] + rows.window.first
    result = Block(columns.local_tiles, [Pile.copied(tiles, dtype, labels, dtype, True), *piles], dtype, block.partners)
    if rows.comm.size > 1:  # each knows what the other's partners will ask for
        block.demand, result.demand = seen_from_rows(result, rows), seen_from_rows(block, columns)
    return result
