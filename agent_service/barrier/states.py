"""The states of a group under a barrier, and every transition. docs/protocol.md draws them."""

from enum import Enum, auto
from typing import TypeAlias

from dli.runtime.state_table import StateTable


class Phase(Enum):
    # With no attempt.
    IDLE = auto()
    # Before a step. Only an external controller makes a group stay here.
    AWAITING_BLOCKS = auto()
    # The plant has the decisions, and has yet to answer.
    MEASURING = auto()
    # Exchanging frames, and waiting for the barrier.
    ROUNDS = auto()
    # The update rule is running.
    UPDATING = auto()
    # The last step has been reported.
    DONE = auto()


class Event(Enum):
    STARTED = "Start, with every peer linked"
    PLANT_CALLED = "there is a plant"
    BLOCKS_READY = "the blocks are ready"
    ROUNDS_DONE = "the step's last round"
    ITERATED = "the solver needs another exchange"
    STEP_DONE = "saved and reported"
    LAST_STEP_DONE = "the last step saved and reported"
    ABANDONED = "a stream ends, a newer Start, or Leave"


_IN_ATTEMPT = (Phase.AWAITING_BLOCKS, Phase.MEASURING, Phase.ROUNDS, Phase.UPDATING, Phase.DONE)
TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.STARTED: ((Phase.IDLE,), Phase.AWAITING_BLOCKS),
    Event.PLANT_CALLED: ((Phase.AWAITING_BLOCKS,), Phase.MEASURING),
    Event.BLOCKS_READY: ((Phase.AWAITING_BLOCKS, Phase.MEASURING), Phase.ROUNDS),
    Event.ROUNDS_DONE: ((Phase.ROUNDS,), Phase.UPDATING),
    Event.ITERATED: ((Phase.UPDATING,), Phase.ROUNDS),
    Event.STEP_DONE: ((Phase.UPDATING,), Phase.AWAITING_BLOCKS),
    Event.LAST_STEP_DONE: ((Phase.UPDATING,), Phase.DONE),
    Event.ABANDONED: (_IN_ATTEMPT, Phase.IDLE),
}
# What the others are told, in the states in which the group itself holds the run up.
BUSY_WITH = {
    Phase.AWAITING_BLOCKS: "is waiting for its controller's block",
    Phase.MEASURING: "is waiting for the plant",
    Phase.UPDATING: "is computing its update",
}

Phases: TypeAlias = StateTable[Phase, Event]
