"""What the orchestrator's state machine asks of the world. Actions are carried out in order.

A connection is a number that the caller gives each stream.
"""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

from dli.record.totals import Row
from dli.wire.v1 import orchestrator_pb2 as pb


class Send(NamedTuple):
    connections: Collection[int]
    message: pb.JoinResponse


class Close(NamedTuple):
    """End a stream after what has been sent on it."""

    connection: int


class Drop(NamedTuple):
    """End a stream at once."""

    connection: int


class Persist(NamedTuple):
    """Append the row, if any, then store the orchestrator's checkpoint: the moment of commit.

    If either fails under a barrier, drop the actions after this one and answer with `end`. An
    asynchronous run goes on, and the checkpoint's `number` stays as it was.
    """

    row: Row | None = None


class Append(NamedTuple):
    """Append an asynchronous run's row. A later `Persist` stores the checkpoint that holds it."""

    row: Row


class Wake(NamedTuple):
    """Call `wake` after this long."""

    seconds: float


class Note(NamedTuple):
    """Tell the user."""

    text: str


class Finish(NamedTuple):
    status: str
    reason: str


Action: TypeAlias = Send | Close | Drop | Persist | Append | Wake | Note | Finish
