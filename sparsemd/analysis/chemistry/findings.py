"""The chemistry of a run, or of several replicas together, as records of plain numbers and text."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import islice
from typing import Any

from .census import Reaction, pooled
from .identity import Identity
from .molecules import Equation
from .rates import UNITS
from .reading import Chemistry
from .sensitivity import Tally

_COMPARED = 3  # species, and reactions, whose counts are given for other criteria too


class Findings:
    def __init__(self, runs: Sequence[Chemistry]) -> None:
        self.runs, self.census = runs, pooled([run.census for run in runs])
        self.catalogue = self.census.catalogue
        self.identities = {place: Identity.of(self.census, place) for place in self.census.main_species()}

    def label(self, place: int) -> str:
        return self.catalogue[place].label

    def equation(self, equation: Equation) -> str:
        return " → ".join(self.catalogue.sides(equation))

    def in_words(self, equation: Equation) -> str:
        names = {place: self.identities[place].name for place in sum(equation, ())}
        return " → ".join(self.catalogue.sides(equation, names))

    def species(self) -> list[dict[str, Any]]:
        """The most abundant at the end first."""
        census = self.census
        return [
            {
                "species": one.species.label,
                "bonds": one.species.bonds_in_words(),
                "first": census.first[place],
                "last": census.last[place],
                "most": census.most[place],
                "first_time": census.first_seen[place],
                "name": one.name,
                "smiles": one.smiles,
                "charge": one.charge,
                "unpaired": one.unpaired,
                "mean_charge": one.mean_charge,
                "charge_spread": one.charge_spread,
                "mean_moment": one.moment,
            }
            for place, one in sorted(self.identities.items(), key=lambda e: (-census.last[e[0]], -census.most[e[0]]))
        ]

    @functools.cached_property
    def reactions(self) -> list[Reaction]:
        return self.census.reactions()

    def reaction_records(self) -> list[dict[str, Any]]:
        """In the order in which they were first seen."""
        return [
            dict(zip(("reactants", "products"), self.catalogue.sides(one.equation), strict=True))
            | {"first_time": one.first_time, "forward": one.forward, "backward": one.backward, "net": one.net}
            for one in self.reactions
        ]

    def rates(self) -> list[dict[str, Any]]:
        """Of each direction that has the events for one, the best known first."""
        records = []
        for equation, seen in sorted(self.census.events.items(), key=lambda entry: -entry[1].timed):
            if (rate := self.census.rate(equation)).value > 0:
                known = {"events": seen.timed, "rate": rate.value, "low": rate.low, "high": rate.high}
                records.append({"reaction": self.equation(equation), **known, "unit": UNITS[len(equation[0])]})
        return records

    def sensitivity(self) -> list[dict[str, Any]]:
        """The counts by the chosen criteria, and then by each of the others. These go by graphs, not charges."""
        catalogue = self.catalogue
        graphs = {place: catalogue[place].graph_label for place in self.identities if catalogue[place].fingerprint}
        main = {label: catalogue[place].fingerprint for place, label in graphs.items()}
        leading = {
            " → ".join(catalogue.sides(one.equation, graphs, electrons=False)): catalogue.fingerprints(one.equation)
            for one in sorted(self.reactions, key=lambda one: -abs(one.net))
            if one.net and all(place in graphs for place in sum(one.equation, ()))
        }
        records = []
        for criteria in self.runs[0].tallies:
            tally = Tally()
            for run in self.runs:
                tally.include(run.tallies[criteria])
            nets = {text: tally.net(equation) for text, equation in islice(leading.items(), _COMPARED)}
            last = {label: tally.present[fingerprint] for label, fingerprint in islice(main.items(), _COMPARED)}
            totals = {"gross": tally.gross, "net": sum(map(abs, tally.balance.values())), "species": len(tally.species)}
            levels = {"form": criteria.form, "break": criteria.dissolve, "lifetime": criteria.lifetime}
            records.append(levels | totals | {"species_last": last, "reactions_net": nets})
        return records

    def summary(self) -> dict[str, Any]:
        first, last = (
            {self.label(k): n for k, n in one.most_common()} for one in (self.census.first, self.census.last)
        )
        return {
            "species_first": first,
            "species_last": last,
            "species": self.species(),
            "reactions": self.reaction_records(),
            "rates": self.rates(),
            "sensitivity": self.sensitivity(),
        }
