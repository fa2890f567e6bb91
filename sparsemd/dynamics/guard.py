"""The rule for when a step is in trouble, and for how finely the steps after it are split."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..settings import Settings
from .integrator import Outcome

STRETCH = 10  # steps; a run goes back by one to two of these
_MOST_SUBSTEPS = 32
_MOST_SUBSTEPS_FOR_ENERGY = 8  # what they do not cure is not an error of the time step
_MEMORY = 1000.0  # fs over which the reference follows the energy, so that a slow drift never triggers


@dataclass(frozen=True)
class Guard:
    reference: float  # the conserved energy that the run is held to, eV
    substeps: int = 1
    careful_until: int = 0  # the step at which `substeps` is next halved
    patience: int = STRETCH  # steps to stay careful; grows while trouble keeps coming back
    quiet_until: int = 0  # the step from which a repair in a patch is worth an event again

    def complaint(self, outcome: Outcome, energy_before: float, settings: Settings) -> str:
        """What is wrong with this step, if anything. `energy_before` is that of the state to go back to."""
        if outcome.symptoms.residual > settings.guard_residual and self.can_refine:
            return f"the largest residual reached {outcome.symptoms.residual:.3g} e"
        per_atom, energy = 1000 / outcome.atoms, outcome.row["conserved_energy"]
        error, limit = per_atom * abs(energy - self.reference), settings.guard_energy
        recent = per_atom * abs(energy - energy_before) > limit / 4  # else going back would change too little
        if error > limit and recent and self.substeps < _MOST_SUBSTEPS_FOR_ENERGY:
            return f"the conserved energy strayed by {error:.3g} meV/atom"
        if outcome.symptoms.burst and self.substeps < _MOST_SUBSTEPS_FOR_ENERGY:
            return f"a step put the energy of one atom off by {1000 * outcome.symptoms.burst:.3g} meV"
        return ""

    @property
    def can_refine(self) -> bool:
        return self.substeps < _MOST_SUBSTEPS

    def after_trouble(self, step: int) -> Guard:
        again = step < self.careful_until + 2 * self.patience and self.careful_until > 0
        patience = min(2 * self.patience, 16 * STRETCH) if again else STRETCH
        stay = max(STRETCH, patience // self.substeps)  # the finer the steps, the dearer it is to wait
        return replace(self, substeps=2 * self.substeps, careful_until=step + stay, patience=patience)

    def after_step(self, outcome: Outcome, settings: Settings) -> Guard:
        step, share = outcome.state.step, -math.expm1(-settings.timestep / _MEMORY)
        guard = replace(self, reference=self.reference + share * (outcome.row["conserved_energy"] - self.reference))
        if self.substeps == 1 or step < self.careful_until:
            return guard
        return replace(guard, substeps=self.substeps // 2, careful_until=step + STRETCH)
