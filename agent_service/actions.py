"""What a group's state machine asks of the world. Actions are carried out in order."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Compute, Saved
from dli.schedules.asynchronous.schedule import Schedule
from dli.schedules.barrier.kernel import Group, State
from dli.wire.v1 import orchestrator_pb2 as pb


class SendToOrchestrator(NamedTuple):
    """Send the orchestrator a serialised JoinRequest, if there is a stream to it."""

    data: bytes

    @classmethod
    def of(cls, **message: Any) -> "SendToOrchestrator":
        return cls(pb.JoinRequest(**message).SerializeToString())


class SendFrames(NamedTuple):
    """Send each peer, named by its incarnation, the messages of its frame."""

    frames: list[tuple[int, list[bytes]]]


class Update(NamedTuple):
    """Call `group.finish(late)`, which may take long, and answer with `updated` or `leave`."""

    group: Group
    late: bool = False


class Measure(NamedTuple):
    """Give the plant `group.decisions`, and `group.measure` its answer; then `measured`."""

    group: Group
    run: str
    step: int
    timeout_seconds: float


class Pause(NamedTuple):
    """Let other work have its turn, then call `resume`."""


class Save(NamedTuple):
    """Store the state. If that fails, drop the actions after this one and answer with `leave`."""

    state: State
    # Apart from the last three, which may overwrite one another but not this.
    aside: bool = False


class Stored(NamedTuple):
    """All that an asynchronous group needs in order to go on with no orchestrator."""

    run: str
    schedule: Schedule
    peers: Sequence[pb.Peer]
    saved: Saved
    # Encoded. To `save`: the step's own. From `load`: all that may be unconfirmed.
    entries: Sequence[bytes]
    # From `load`: whether some entries could not be read.
    damaged: bool = False


class Store(NamedTuple):
    """Save this. If that fails, answer with `on_disk_fault`, and go on."""

    stored: Stored
    # How many entries the backlog holds, these included.
    unconfirmed: int


class Began(NamedTuple):
    """An asynchronous group has begun to step."""


class Welcomed(NamedTuple):
    welcome: pb.Welcome


class Connect(NamedTuple):
    """Keep a stream open with this peer from now on."""

    peer: pb.Peer


class Disconnect(NamedTuple):
    """Drop the stream with this peer. It will be dialled again."""

    peer: int
    reason: str


class RemovePeer(NamedTuple):
    """Close the stream with this peer for good."""

    peer: int


class Redial(NamedTuple):
    """Drop the stream to the orchestrator, and dial again."""

    reason: str


class Deliver(NamedTuple):
    """A step with the controllers' blocks has committed."""

    state: State
    error_bound: float | None


class Redeliver(NamedTuple):
    """A step that committed before this process began, for a controller that asks for it again."""

    delivery: Deliver


class Log(NamedTuple):
    """Tell the user."""

    text: str


class Exit(NamedTuple):
    """The group's part is over: with a run's status, or "refused"."""

    status: str
    reason: str
    # The committed steps that the group took part in.
    steps: int = 0
    # Whether the orchestrator has ended the run, and waits for a Goodbye.
    told: bool = False
    # Whether neither the orchestrator nor a controller has seen the blocks and replicas.
    only_copy: bool = False


Action: TypeAlias = (
    SendToOrchestrator
    | SendFrames
    | Update
    | Measure
    | Pause
    | Save
    | Send
    | Compute
    | Store
    | Began
    | Welcomed
    | Connect
    | Disconnect
    | RemovePeer
    | Redial
    | Deliver
    | Redeliver
    | Log
    | Exit
)
