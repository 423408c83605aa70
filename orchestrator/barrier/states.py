"""The orchestrator's states under a barrier, and every transition. docs/protocol.md draws them."""

from enum import Enum, auto


class Phase(Enum):
    # This process has started no attempt yet, and waits for groups and their links.
    GATHERING = auto()
    # An attempt is under way: the barrier releases rounds, and steps commit.
    RUNNING = auto()
    # A step has committed, and `control.period` holds the next one back.
    PACING = auto()
    # A fault has ended the attempt. Lost groups and links are awaited until the timeout.
    RECOVERING = auto()
    # The run is over. Groups are told, and their goodbyes awaited.
    SHUTTING_DOWN = auto()


class Event(Enum):
    STARTED = "all that are needed are linked"
    AHEAD_OF_PERIOD = "a commit before the period is over"
    PERIOD_OVER = "the period is over"
    INTERRUPTED = "a group or link is lost, or comes back"
    ENDED = "the last step, a failure, or a signal"


_IN_ATTEMPT = (Phase.RUNNING, Phase.PACING)
_WAITING = (Phase.GATHERING, Phase.RECOVERING)
TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.STARTED: (_WAITING, Phase.RUNNING),
    Event.AHEAD_OF_PERIOD: ((Phase.RUNNING,), Phase.PACING),
    Event.PERIOD_OVER: ((Phase.PACING,), Phase.RUNNING),
    Event.INTERRUPTED: (_IN_ATTEMPT, Phase.RECOVERING),
    Event.ENDED: ((*_WAITING, *_IN_ATTEMPT), Phase.SHUTTING_DOWN),
}
