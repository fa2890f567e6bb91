"""The steps that the guard may yet redo, and the state that it would go back to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..machine import Later
from ..systems.interface import Saved, System
from .checkpoint import load_state, prefixed, save_state, section
from .guard import STRETCH
from .records import Event, Frame, Step
from .state import State

_COSTS = ("force_evaluations", "density_builds", "preconditioner_builds", "patches", "seconds_")  # discarded ones too
Costs = dict[str, float]


@dataclass(frozen=True)
class Anchor:
    """A state to go back to."""

    state: State
    energy: float  # the conserved one


@dataclass(frozen=True)
class Held:
    """A step whose frame still lies on the ranks."""

    step: Step
    frame: Later[Frame | None]

    def gathered(self) -> Step:
        return replace(self.step, frame=self.frame())


class Backlog:
    """Steps after the anchor are held. The anchor trails the run by one to two stretches.

    A run that ends gives them all up, but its checkpoint keeps the way back. So it goes on as if it had never ended.
    """

    def __init__(self, anchor: Anchor) -> None:
        self.anchor = self.here = anchor
        self._newer: Anchor | None = None  # takes over when a stretch has passed after it
        self._held: list[Held] = []
        self._costs: list[Costs] = []  # of each step after the anchor, held or not
        self._events: list[Event] = []  # for the next step

    def note(self, event: Event) -> None:
        """Give the next step this event."""
        self._events.append(event)

    def hold(self, row: dict[str, float], frame: Later[Frame | None], extra_frame: bool) -> None:
        self._held.append(Held(Step(row, None, self._events, extra_frame=extra_frame), frame))
        self._costs.append({name: amount for name, amount in row.items() if name.startswith(_COSTS)})
        self._events = []

    def advance(self, here: Anchor, final: bool) -> None:
        """Let the anchor follow the run, which has got to `here`. There is no going back from what is `final`."""
        self.here = here
        if final:
            self.anchor, self._newer = here, None
        elif here.state.step % STRETCH == 0:
            self.anchor, self._newer = self._newer or self.anchor, here
        del self._costs[: max(len(self._costs) - (here.state.step - self.anchor.state.step), 0)]

    def add_checkpoint(self, checkpoint: Saved) -> None:
        """To the newest step, which is then released with all before it."""
        newest = self._held[-1]
        self._held[-1] = replace(newest, step=replace(newest.step, checkpoint=checkpoint))

    def release(self, everything: bool = False) -> Iterator[Step]:
        """Give up the steps that the anchor has passed, or that a checkpoint covers. Collective."""
        everything = everything or (bool(self._held) and self._held[-1].step.checkpoint is not None)
        while self._held and (everything or self._held[0].step.row["step"] <= self.anchor.state.step):
            yield self._held.pop(0).gathered()

    def go_back(self, why: Event, count: Callable[[str, float], None]) -> None:
        """Discard the steps after the anchor, and `count` their costs. The next step gets their events and this one."""
        for costs in self._costs:
            for name, amount in costs.items():
                count(name, amount)
        self._events = [*(event for held in self._held for event in held.step.events), *self._events, why]
        self.here, self._newer, self._held, self._costs = self.anchor, None, [], []

    def save(self, system: System) -> Saved:
        """The present state, and those that the guard may go back to. Collective."""
        saved = save_state(self.here.state, system) | {"conserved_energy": self.here.energy}
        earlier = [one for one in (self.anchor, self._newer) if one is not None and one is not self.here]
        for index, anchor in enumerate(earlier):
            kernel = anchor.state.kernel
            state = anchor.state.changed(kernel=replace(kernel, preconditioner=None))
            facts = {"conserved_energy": anchor.energy, "preconditioned": kernel.preconditioner is not None}
            saved |= prefixed(f"anchor{index}", save_state(state, system) | facts)
        return saved | ({"held_costs": list(self._costs)} if earlier else {})

    @classmethod
    def load(cls, saved: Saved, system: System) -> Backlog:
        """The present preconditioner stands in for an anchor's: going back builds it anew, unless it never changes."""
        here = Anchor(load_state(saved, system), saved["conserved_energy"])
        anchors: list[Anchor] = []
        while part := section(f"anchor{len(anchors)}", saved):
            state = load_state(part, system)
            if part["preconditioned"]:
                state = state.changed(kernel=replace(state.kernel, preconditioner=here.state.kernel.preconditioner))
            anchors.append(Anchor(state, part["conserved_energy"]))
        first, *later = *anchors, here
        backlog = cls(first)
        for anchor in later:
            backlog.advance(anchor, final=False)
        backlog._costs = list(saved.get("held_costs", ()))
        return backlog
