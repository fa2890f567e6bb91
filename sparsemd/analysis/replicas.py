"""What several runs of each state give together: means with bands, times, and activation energies."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .chemistry.findings import Findings
from .chemistry.rates import UNITS
from .digest import Digest
from .estimates import Estimate, mean_and_margin, mean_of
from .kinetics import KCAL_PER_MOLE, Arrhenius, Point, arrhenius, decay_rate, explosion_rate
from .page import Banner, Finding, Item
from .plots import TIME, Curves, Plot
from .tables import Table

States = Mapping[str, Sequence[Digest]]  # the finished runs of each value, by its title

_SPECIES = 5
_BANDS = "Means over the replicas. A band is the 95 % confidence interval of its mean."
_COLUMNS = {
    "temperature": ("Temperature", "temperature (K)"),
    "pressure": ("Pressure", "pressure (GPa)"),
    "potential_energy": ("Potential energy", "potential energy (eV)"),
}


def _banded(x: np.ndarray, samples: Mapping[str, Sequence[np.ndarray]], least: float = -math.inf) -> Curves:
    found = {name: mean_and_margin(own) for name, own in samples.items()}
    bands = {name: (np.maximum(mean - margin, least), mean + margin) for name, (mean, margin) in found.items()}
    return Curves(x, {name: mean for name, (mean, _) in found.items()}, bands).only(*samples)


def _courses(runs: Sequence[Digest], places: Sequence[int]) -> Curves:
    """Over the time that all have frames for. Older run files lack that of the last step."""
    times = min((run.chemistry.times for run in runs), key=lambda times: times[-1])
    catalogue = runs[0].chemistry.census.catalogue
    samples = {
        catalogue[place].label: [np.interp(times, run.chemistry.times, run.chemistry.course(place)) for run in runs]
        for place in places
    }
    return _banded(times, samples, 0)


def band_plots(states: States) -> list[Item]:
    plots: list[Item] = []
    reactants = {run.decay.reactant for runs in states.values() for run in runs}
    if len(states) > 1 and len(reactants) == 1 and (reactant := reactants.pop()) is not None:
        curves = {title: _courses(runs, [reactant]) for title, runs in states.items()}
        (name,) = next(iter(curves.values())).columns
        plots.append(Plot("mean_reactant", f"{name} over time", TIME, "molecules", curves, _BANDS, from_zero=True))
    for column, (title, y_label) in _COLUMNS.items():
        quantity = column.replace("_", " ")
        curves = {
            label: _banded(runs[0].means.x, {quantity: [run.means.columns[column] for run in runs]})
            for label, runs in states.items()
        }
        plots.append(Plot(f"mean_{column}", title, TIME, y_label, curves, "" if plots else _BANDS))
    return plots


def species_bands(states: States) -> list[Item]:
    main = {
        title: list(Findings([run.chemistry for run in runs]).identities)[:_SPECIES] for title, runs in states.items()
    }
    curves = {title: _courses(states[title], places) for title, places in main.items()}
    colours = list(dict.fromkeys(name for own in curves.values() for name in own.columns))
    style: dict[str, Any] = {"from_zero": True, "colours": colours}
    return [
        Plot(f"mean_species_{number}", f"Species over time: {title}", TIME, "molecules", {"": own}, _BANDS, **style)
        for number, (title, own) in enumerate(curves.items(), 1)
    ]


def state_record(runs: Sequence[Digest]) -> dict[str, Any]:
    """A mean time is given only if every replica has got there: that of the others would be too short."""
    decays, record = [run.decay for run in runs], dict[str, Any](replicas=len(runs))
    record["temperature_mean"] = float(np.mean([one.span_temperature for one in decays]))
    for key, count in (("half_time", "halved"), ("explosion_time", "exploded")):
        times = [getattr(one, key) for one in decays]
        record |= {count: int(np.isfinite(times).sum()), key: mean_of(times)._asdict()}
    point = decay_rate(decays)
    return record | {
        "lost": sum(one.lost for one in decays),
        "decay_rate": (point.rate if point else Estimate())._asdict(),
    }


def state_table(states: States) -> list[Item]:
    """Nothing unless a reactant decays."""
    records = {title: state_record(runs) for title, runs in states.items()}
    if not any(one["decay_rate"]["value"] > 0 or one["halved"] for one in records.values()):
        return []
    explodes = any(one["exploded"] for one in records.values())
    header = ["state", "replicas", "mean T (K)", "molecules lost", "decay rate (1/ps)", "rate from", "rate to"]
    header += ["replicas halved", "time to half (ps)", "half ± (ps)"]
    header += ["replicas exploded", "time to explosion (ps)", "explosion ± (ps)"] * explodes
    rows = []
    for title, one in records.items():
        row = [title, one["replicas"], one["temperature_mean"], one["lost"]]
        row += [rate / 1e12 for rate in one["decay_rate"].values()]
        for key, count in (("half_time", "halved"), ("explosion_time", "exploded"))[: 1 + explodes]:
            row += [one[count], one[key]["value"], Estimate(**one[key]).margin]
        rows.append(row)
    note = (
        "Of the species that holds the most atoms at the start, with 95 % intervals. The rate is of first order, from "
        "the net loss until half is gone. A mean time is given only if every replica got there."
    )
    return [Table("states", "Decay", header, rows, note, digits=3)]


def activation(states: States) -> dict[str, Arrhenius]:
    """For the decay of the reactant, and for the explosion, as far as they give one."""
    decays = [[run.decay for run in runs] for runs in states.values()]
    fits = {"decay": arrhenius([*map(decay_rate, decays)]), "explosion": arrhenius([*map(explosion_rate, decays)])}
    return {name: fit for name, fit in fits.items() if fit}


def activation_record(fit: Arrhenius) -> dict[str, Any]:
    return {"energy": fit.energy._asdict(), "log10_prefactor": fit.log_prefactor._asdict(), "misfit": fit.misfit}


def activation_finding(name: str, fit: Arrhenius, states: States) -> Finding:
    energy, margin, temperatures = fit.energy.value, fit.energy.margin, [one.temperature for one in fit.points]
    title = (
        f"Activation energy of the {name}: {energy:.2f} ± {margin:.2f} eV, "
        f"or {energy * KCAL_PER_MOLE:.1f} ± {margin * KCAL_PER_MOLE:.1f} kcal/mol"
    )
    text = (
        f"From {len(fit.points)} states between {min(temperatures):.0f} and {max(temperatures):.0f} K, with 95 % "
        f"confidence. log10(A s) is {fit.log_prefactor.value:.2f} ± {fit.log_prefactor.margin:.2f}."
    )
    doubts = ["Two states cannot show whether the line is straight."] * (len(fit.points) < 3)
    doubts += ["The points are far from a straight line, which has widened the interval."] * (fit.misfit > 4)
    doubts += ["The interval is wide: add replicas, steps or temperatures."] * (margin > abs(energy) / 2)
    grades = Counter(run.verdict.conclusion.grade for runs in states.values() for run in runs)
    if unsound := grades["bad"] + grades["caution"]:
        doubts.append(f"Of the {grades.total()} runs that it rests on, {unsound} did not pass every check.")
    return Finding(title, "bad" if grades["bad"] else "caution" if doubts else "good", " ".join([text, *doubts]))


def _arrhenius_plot(name: str, fit: Arrhenius) -> Plot:
    points = sorted(fit.points, key=lambda one: -one.temperature)
    temperatures, (rates, *bands) = (
        np.array([one.temperature for one in points]),
        np.array([p.rate for p in points]).T / 1e12,
    )
    y_label, ends = "k (1/ps)" if name == "decay" else "1/time (1/ps)", temperatures[[0, -1]] * (1.02, 0.98)
    key = y_label.partition(" ")[0]
    curves = {
        "runs": Curves(1e3 / temperatures, {key: rates}, {key: (bands[0], bands[1])}),
        "fit": Curves(1e3 / ends, {key: fit.rate(ends) / 1e12}),
    }
    note = "Against the measured temperatures, with 95 % intervals."
    return Plot(
        f"arrhenius_{name}", f"Arrhenius plot of the {name}", "1000 K / T", y_label, curves, note, "fit", y_scale="log"
    )


def reaction_energies(states: States) -> list[Item]:
    found = [Findings([run.chemistry for run in runs]) for runs in states.values()]
    warmth = [float(np.mean([run.decay.span_temperature for run in runs])) for runs in states.values()]
    events: Counter[Any] = Counter()
    for one in found:
        events.update({equation: seen.timed for equation, seen in one.census.events.items()})
    rows = []
    for equation, count in events.most_common():
        if fit := arrhenius(
            [Point(kelvin, one.census.rate(equation)) for kelvin, one in zip(warmth, found, strict=True)]
        ):
            row = [found[0].equation(equation), count, len(fit.points), fit.energy.value, fit.energy.margin]
            rows.append([*row, fit.log_prefactor.value, fit.log_prefactor.margin, UNITS[len(equation[0])]])
    header = ["reaction", "events", "states", "E (eV)", "E ± (eV)", "log10 A", "log10 A ±", "unit of A"]
    note = "From the rate constants of each state, with 95 % intervals. The states differ in their mixtures too."
    return [Table("activation_energies", "Activation energies by reaction", header, rows, note, digits=3)] * bool(rows)


def arrhenius_items(states: States) -> list[Item]:
    """For states that differ in their temperature alone."""
    fits = activation(states)
    banners = [Banner(activation_finding(name, fit, states)) for name, fit in fits.items()]
    return [*banners, *(_arrhenius_plot(name, fit) for name, fit in fits.items())]
