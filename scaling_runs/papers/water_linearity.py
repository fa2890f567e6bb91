"""Andersson, fig. 2: the truncation decides whether the cost of small boxes is linear. No clock is read."""

from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from ase import Atoms
from harness import GAMMA, Lab, Summary, exponent, legend, main
from water_timing import MOTION, SETTLED, SIZES, THESIS, box

import ellpack
from sparsemd import simulate
from sparsemd.electrons.thresholds import Cut, Thresholds
from sparsemd.protocol.contradictions import without_idle

_CUT = Thresholds.cut


def _single_cut(*arguments: Any, **options: Any) -> Cut:
    """No pattern of near tiles: a far tile is kept down to the same threshold as a near one, as in the thesis."""
    threshold = _CUT(*arguments, **options)["threshold"]
    return {"threshold": threshold, "pattern": None, "beyond": threshold}


def _work(atoms: Atoms, steps: int) -> tuple[float, float]:
    """The products of tiles for each atom in a step, and the entries in a row of the density matrix."""
    totals, settings = [], {"preconditioner": "none", "kernel_max_rank": 1, "guard": False, "threads": 1, "seed": 1}
    for step in simulate(atoms, **GAMMA, **without_idle(THESIS | MOTION | settings), steps=SETTLED + steps):
        totals.append(ellpack.world().tile_products)
        entries = step.row["row_entries"]
    return (totals[-1] - totals[SETTLED]) / steps / len(atoms), entries


def water_linearity(lab: Lab) -> Summary:
    small, large = np.array(lab.size(SIZES, (16, 64))), np.array(lab.size((400, 800, 1600), ()), int)
    counts = np.concatenate([small, large])
    summary: Summary = {"molecules": counts, "edge": [box(lab, count).cell[0, 0] for count in counts]}
    work, rows = lab.figure("water_linearity", 1, 2, sharex=True)
    for label, context in (("two cuts", nullcontext()), ("one cut", patch.object(Thresholds, "cut", _single_cut))):
        with context:
            products, entries = np.transpose([_work(box(lab, count), lab.size(5, 1)) for count in counts])
        work.semilogx(counts, products, "o-", label=label)
        rows.semilogx(counts, entries, "o-")
        summary[label] = {"tile_products_per_atom": products, "row_entries": entries}
        for name, chosen in (("small", slice(len(small))), ("large", slice(-2, None))):
            summary[label][f"exponent_{name}"] = 1 + exponent(counts[chosen], products[chosen])
    work.set(xlabel="water molecules", ylabel="products of tiles per atom and step", ylim=(0, None))
    rows.set(xlabel="water molecules", ylabel="entries per row of the density matrix", ylim=(0, None))
    for panel in (work, rows):
        panel.axvspan(small[0], small[-1], color="0.9", zorder=0, label="the thesis's boxes")
        panel.set_xticks(ticks := [small[0], small[-1], *large], map(str, ticks))
        panel.set_xticks([], minor=True)
    legend(work)
    return summary


if __name__ == "__main__":
    main(water_linearity)
