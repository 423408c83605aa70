"""A state machine whose transitions are all listed in one table."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

S = TypeVar("S", bound=Enum)
E = TypeVar("E", bound=Enum)


class StateTable(Generic[S, E]):
    """The current `state`, which only the table's transitions can change.

    `transitions` gives, for each event, the states in which it may happen and the state after it.
    """

    def __init__(self, first: S, transitions: Mapping[E, tuple[tuple[S, ...], S]]) -> None:
        self.state = first
        self._transitions = transitions

    def on(self, event: E) -> None:
        """Take the event's transition. An event that the state does not allow is a bug in dli."""
        sources, target = self._transitions[event]
        assert self.state in sources, f"{event.name} cannot happen in the state {self.state.name}"
        self.state = target
