"""The chemistry in a report. `suffix` and `label` end the file names and the titles of one run's or state's items."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from .chemistry.findings import Findings
from .chemistry.lewis import toolkit
from .chemistry.network import all_paths, main_paths
from .chemistry.rates import FEWEST_EVENTS
from .chemistry.snapshot import MOST_ATOMS
from .digest import Digest
from .page import Banner, Finding, Item
from .pictures import draw_frames, draw_network, draw_species
from .plots import TIME, Picture, Plot
from .tables import Table

_LEADING_SPECIES, _DRAWN_SPECIES = 4, 14
_SPECIES = {
    "species": "species",
    "bonds": "bonds",
    "first": "at start",
    "last": "at end",
    "most": "at most",
    "first_time": "first seen (ps)",
    "name": "common name",
    "smiles": "SMILES",
    "charge": "charge",
    "unpaired": "unpaired electrons",
    "mean_charge": "mean charge (e)",
    "charge_spread": "its spread (e)",
    "mean_moment": "mean moment (μB)",
}
_CRITERIA = {
    "form": "forms above",
    "break": "breaks below",
    "lifetime": "lifetime (fs)",
    "gross": "reactions",
    "net": "net",
    "species": "species",
}


def species_plots(run: Digest, suffix: str, label: str, colours: list[str]) -> list[Item]:
    """A few species share one set of axes. More get a lane each, beside a plot of the leading ones."""
    criteria, seen, names = run.chemistry.criteria, len(run.chemistry.census.most), list(run.species.columns)
    note = (
        f"A bond forms above order {criteria.form:g} and breaks below {criteria.dissolve:g}, "
        f"and a change must last {criteria.lifetime:g} fs."
    )
    if seen > len(names):
        note += f" These are the {len(names)} most abundant of {seen:,} species."
    if run.chemistry.frames < run.frames:
        note += f" {run.chemistry.frames:,} of {run.frames:,} frames were searched; --max-frames takes more."
    style: dict[str, Any] = {"kind": "steps", "from_zero": True, "colours": colours}
    plot = Plot(f"species{suffix}", f"Species over time{label}", TIME, "molecules", {"": run.species}, note, **style)
    if len(names) <= _LEADING_SPECIES:
        return [plot]
    leading = {"": run.species.only(*names[:_LEADING_SPECIES])}
    return [
        replace(plot, kind="lanes", note=f"Each lane runs from zero to the count at its right. {note}"),
        replace(plot, name=f"leading{suffix}", title=f"The most abundant species{label}", runs=leading, note=""),
    ]


def _rounded(record: dict[str, Any]) -> dict[str, Any]:
    return record | {key: round(record[key], 3) for key in ("mean_charge", "charge_spread", "mean_moment")}


def _species(found: Findings, suffix: str, label: str) -> list[Item]:
    records = {record["species"]: _rounded(record) for record in found.species()}
    has_spin = any(math.isfinite(record["mean_moment"]) for record in records.values())
    keys = [key for key in _SPECIES if has_spin or key != "mean_moment"]
    notes = ["A number in brackets tells isomers apart."] * any(
        name[-2].isdigit() for name in records if name[-1] == ")"
    )
    notes.append("The charge is a whole number, and in every frame those of all molecules add up to the box's.")
    notes.append("The mean charge is Mulliken's, of which an ion has passed a part to its neighbours.")
    notes += ["The run had no spin, so the unpaired electrons only follow from their number."] * (not has_spin)
    notes += ['SMILES need RDKit: in the checkout, run pip install ".[chemistry]".'] * (not toolkit())
    rows = [[record[key] for key in keys] for record in records.values()]
    table = Table(f"species_list{suffix}", f"Species{label}", [_SPECIES[key] for key in keys], rows, " ".join(notes))
    main = list(found.identities.values())[:_DRAWN_SPECIES]
    rows = [[records[one.species.label][key] for key in keys] for one in main]
    drawn = Table(f"main_species{suffix}", f"The main species{label}", table.header, rows, "By their mean abundance.")
    return [Picture(drawn, functools.partial(draw_species, main)), table] if main else []


def _network(found: Findings, suffix: str, label: str) -> list[Item]:
    if (network := main_paths(found.census)) is None:
        return []
    rows = [
        [found.label(path.source), found.label(path.target), path.forward, path.backward, path in network.paths]
        for path in all_paths(found.census)
    ]
    note = (
        "An arrow counts how often atoms of one species went into the other, and in brackets how often back. "
        "Hydrogens count only from or into H and H2. "
        f"These are the main {len(network.paths)} of {len(rows):,} paths; the CSV has all."
    )
    table = Table(
        f"network{suffix}", f"Reaction network{label}", ["from", "to", "forward", "backward", "drawn"], rows, note
    )
    return [Picture(table, functools.partial(draw_network, network, found.identities))]


def _unconfirmed(found: Findings) -> str:
    lifetime = found.runs[0].criteria.lifetime
    return f"Changes in the last {lifetime:g} fs are left out, since they might not have lasted." * bool(lifetime)


def _reactions(found: Findings, suffix: str, label: str) -> Table:
    rows: list[list[Any]] = [
        [found.equation(one.equation), one.forward, one.backward, one.net, one.first_time]
        + [one.forward + one.backward, found.in_words(one.equation)]
        for one in sorted(found.reactions, key=lambda one: (-abs(one.net), -one.forward))
    ]
    header = ["reaction", "forward", "backward", "net", "first seen (ps)", "gross", "in words"]
    unlisted = found.census.unlisted
    note = f"{sum(row[5] for row in rows) + unlisted:,} in all. {_unconfirmed(found)}"
    note += f" {unlisted:,} are of kinds that came too late to be listed." * bool(unlisted)
    note += " What a cluster or a network takes up or gives off follows it after a dot." * any(
        "·" in r[0] for r in rows
    )
    note += " An e⁻ has come from another molecule, or gone to one." * any("e⁻" in row[0] for row in rows)
    return Table(f"reactions{suffix}", f"Reactions{label}", header, rows, note)


def _rates(found: Findings, runs: Sequence[Digest], suffix: str, label: str) -> Item:
    start, end = runs[0].chemistry.timed
    span = f"from {start:.4g} to {end:.4g} ps"
    if not (records := found.rates()):
        return (
            f"No rate constant is known{label}. One takes {FEWEST_EVENTS} events {span}, of one reactant, "
            "or of two in a cell."
        )
    note = (
        f"Taken {span}, at a mean of {np.mean([run.decay.span_temperature for run in runs]):.0f} K. "
        "The 95 % intervals hold for independent events, and leave out the dependence on the criteria below."
    )
    if not all(run.decay.is_steady for run in runs):
        note += " The temperature changed by over a tenth meanwhile, so these are not the constants of one state."
    header = ["reaction", "events", "k", "from", "to", "unit"]
    return Table(
        f"rates{suffix}", f"Rate constants{label}", header, [[*one.values()] for one in records], note, digits=3
    )


def _sensitivity(found: Findings, suffix: str, label: str) -> list[Item]:
    records = found.sensitivity()
    if not any(record["gross"] for record in records) and len({record["species"] for record in records}) == 1:
        return []
    header = [*_CRITERIA.values(), *(f"{name} at end" for name in records[0]["species_last"])]
    header += [f"net {name}" for name in records[0]["reactions_net"]]
    rows = [
        [*(one[key] for key in _CRITERIA), *one["species_last"].values(), *one["reactions_net"].values()]
        for one in records
    ]
    note = (
        "The first row has the criteria of this report. A count that changes much down its column is not yet a result. "
        "Species that differ only in their charge count as one here."
    )
    return [Table(f"sensitivity{suffix}", f"How the counts depend on the criteria{label}", header, rows, note)]


def spacing_warning(run: Digest) -> str:
    """Whether the frames, and not the lifetime, have decided what counts as a reaction."""
    chemistry = run.chemistry
    if not (chemistry.census.events and 0 < chemistry.criteria.lifetime <= chemistry.spacing):
        return ""
    return (
        f"Frames up to {chemistry.spacing:g} fs apart cannot show whether a change lasted "
        f"{chemistry.criteria.lifetime:g} fs. Only what two frames in a row show is counted, and all that happens "
        "between two frames as one reaction. Run with a lower frame_every to see the steps."
    )


def census_items(runs: Sequence[Digest], suffix: str, label: str) -> list[Item]:
    """Of one run, or of the replicas of one state together."""
    found = Findings([run.chemistry for run in runs])
    items, others = _species(found, suffix, label), _sensitivity(found, suffix, label)
    if not found.reactions:
        why = (
            f". Other criteria give other counts. {_unconfirmed(found)}" if others else ", by these or nearby criteria."
        )
        return [*items, f"No reaction was seen{label}{why}", *others]
    if warning := max(map(spacing_warning, runs)):
        items.append(Banner(Finding(f"Frames too far apart for the lifetime{label}", "caution", warning)))
    items += _network(found, suffix, label)
    return [*items, _reactions(found, suffix, label), _rates(found, runs, suffix, label), *others]


def decay_remark(run: Digest, label: str) -> list[Item]:
    decay = run.decay
    if decay.reactant is None or math.isnan(decay.half_time):
        return []
    name, start = run.chemistry.census.catalogue[decay.reactant].graph_label, run.chemistry.timed[0]
    text = f"Counted from {start:.4g} ps{label}, half of the {name} is gone after {decay.half_time:.3g} ps"
    return [
        text + (f", and the run explodes after {decay.explosion_time:.3g} ps." if decay.explosion_time > 0 else ".")
    ]


def frame_picture(run: Digest, suffix: str, label: str) -> list[Item]:
    shots = run.chemistry.snapshots
    rows = [
        [shot.time, atom, chemical_symbols[number], *place]
        for shot in shots
        for atom, number, place in zip(shot.atoms.tolist(), shot.numbers, shot.positions.round(3).tolist(), strict=True)
    ]
    note = f"Only the {MOST_ATOMS:,} atoms nearest to the eye are drawn." * (run.atoms > MOST_ATOMS)
    header = [TIME, "atom", "element", "x (Å)", "y (Å)", "z (Å)"]
    table = Table(f"structure{suffix}", f"The first and the last frame{label}", header, rows, note)
    return [Picture(table, functools.partial(draw_frames, shots))] if shots else []
