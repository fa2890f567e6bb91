"""The steps that the guard may yet redo, and the state that it would go back to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ..machine import Later
from ..systems.interface import Saved
from .guard import STRETCH
from .records import Event, Frame, Step
from .state import State


@dataclass(frozen=True)
class Anchor:
    """A state to go back to."""

    state: State
    energy: float  # the conserved one


@dataclass(frozen=True)
class Held:
    """A step whose frame still lies on the ranks."""

    row: dict[str, float]
    frame: Later[Frame | None]
    events: list[Event]
    checkpoint: Saved | None

    def gathered(self) -> Step:
        return Step(self.row, self.frame(), self.events, self.checkpoint)


class Backlog:
    """Steps after the anchor are held. The anchor trails the run by one to two stretches."""

    def __init__(self, anchor: Anchor) -> None:
        self.anchor = anchor
        self.held: list[Held] = []
        self._newer: Anchor | None = None  # takes over when a stretch has passed after it
        self._events: list[Event] = []  # for the next step

    def note(self, event: Event) -> None:
        """Give the next step this event."""
        self._events.append(event)

    def hold(self, row: dict[str, float], frame: Later[Frame | None], checkpoint: Saved | None) -> None:
        self.held.append(Held(row, frame, self._events, checkpoint))
        self._events = []

    def advance(self, here: Anchor, final: bool) -> None:
        """Let the anchor follow the run, which has got to `here`. There is no going back from what is `final`."""
        if final:
            self.anchor, self._newer = here, None
        elif here.state.step % STRETCH == 0:
            self.anchor, self._newer = self._newer or self.anchor, here

    def release(self) -> Iterator[Step]:
        """Give up the steps that the anchor has passed. Collective."""
        while self.held and self.held[0].row["step"] <= self.anchor.state.step:
            yield self.held.pop(0).gathered()

    def go_back(self, why: Event) -> list[Held]:
        """Discard the held steps, and return them. Their events, and this one, pass to the step after the anchor."""
        discarded, self.held, self._newer = self.held, [], None
        self._events = [*(event for step in discarded for event in step.events), *self._events, why]
        return discarded
