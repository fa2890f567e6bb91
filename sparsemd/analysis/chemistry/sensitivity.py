"""The same frames counted by other criteria, to show what the counts owe to them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

from .bonds import Criteria
from .following import View
from .molecules import Equation

_MOST_KINDS = 100_000


def variations(chosen: Criteria) -> list[Criteria]:
    """The chosen ones; other lifetimes; no hysteresis; a wider one; and higher levels."""
    lifetime, form, dissolve = chosen.lifetime or Criteria.lifetime, chosen.form, chosen.dissolve
    others = [replace(chosen, lifetime=factor * lifetime) for factor in (0, 0.5, 2, 4)]
    for levels in (((form + dissolve) / 2,) * 2, (form + 0.1, max(dissolve - 0.1, 0.1)), (form + 0.2, dissolve + 0.2)):
        others.append(Criteria(round(levels[0], 12), round(levels[1], 12), chosen.lifetime))
    return list(dict.fromkeys([chosen, *others]))


def _kind(equation: Equation) -> tuple[int, int]:
    """A number for the reaction and its reverse; and 1 or −1 for the direction, or 0 for an exchange."""
    left, right = equation
    return hash((min(equation), max(equation))), (left < right) - (left > right)


@dataclass
class Tally:
    """Species are their fingerprints here, whatever their charge. The catalogue is spared what other criteria see."""

    gross: int = 0
    balance: Counter[int] = field(default_factory=Counter)  # of each kind of reaction
    species: set[int] = field(default_factory=set)
    present: Counter[int] = field(default_factory=Counter)

    def add(self, view: View) -> None:
        if not self.species:
            self.present.update(view.molecules.fingerprints[view.molecules.leaders()].tolist())
            self.species.update(self.present)
        for equation, count in Counter(view.turnover.equations.values() if view.turnover else ()).items():
            self.gross += count
            kind, direction = _kind(equation)
            if kind in self.balance or len(self.balance) < _MOST_KINDS:
                self.balance[kind] += direction * count
                self.species.update(equation[1])
            for side, change in zip(equation, (-count, count), strict=True):
                for fingerprint in side:
                    self.present[fingerprint] += change
                    if not self.present[fingerprint]:
                        del self.present[fingerprint]

    def include(self, other: Tally) -> None:
        self.gross += other.gross
        self.balance.update(other.balance)
        self.present.update(other.present)
        self.species |= other.species

    def net(self, equation: Equation) -> int:
        kind, direction = _kind(equation)
        return direction * self.balance[kind]
