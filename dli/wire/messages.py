"""The library's values as protobuf messages, and back."""

import math
import struct
from dataclasses import asdict, fields
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from dli import limits
from dli.errors import PeerError, RunError
from dli.graphs.links import Link, Transit
from dli.numerics.arrays import Matrix, Vector
from dli.settings import Settings
from dli.solvers.stepping import GroupProgress
from dli.wire.v1 import orchestrator_pb2 as pb

MessageT = TypeVar("MessageT", bound=Message)
# gRPC copies each message whole, so large replicas are reported in pieces of this many values.
PIECE_VALUES = 2**17


def parse(kind: type[MessageT], data: bytes) -> MessageT:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise PeerError("a malformed message") from None


@lru_cache(maxsize=64)
def padded_varint(length: int) -> int:
    """`length` as a varint of exactly four bytes, read as a little-endian integer."""
    spread = length & 0x7F | (length & 0x3F80) << 1 | (length & 0x1FC000) << 2 | length >> 21 << 24
    return spread | 0x808080


def field_header(number: int, length: int) -> bytes:
    """The five bytes that stand before `length` bytes in this field."""
    if length > limits.FRAME_BYTES:
        raise RunError(f"a message of {length:,} bytes is over the limit; use more processes")
    return struct.pack("<BI", number << 3 | 2, padded_varint(length))


def with_vectors(
    request: pb.JoinRequest, blocks: Vector, next_blocks: Vector, replicas: Matrix
) -> list[bytes]:
    """A report as messages, with one copy of its arrays. A field that stands twice is merged."""
    values = replicas.ravel()
    *ahead, rest = (
        values[at : at + PIECE_VALUES] for at in range(0, len(values) or 1, PIECE_VALUES)
    )
    piece_field = pb.JoinRequest.REPLICAS_PIECE_FIELD_NUMBER
    messages = [field_header(piece_field, piece.nbytes) + piece.data for piece in ahead]
    fields_: list[bytes | memoryview] = []
    for number, array in (
        (pb.Report.BLOCKS_FIELD_NUMBER, blocks),
        (pb.Report.NEXT_BLOCKS_FIELD_NUMBER, next_blocks),
        (pb.Report.REPLICAS_FIELD_NUMBER, rest),
    ):
        fields_ += (field_header(number, array.nbytes), array.view(np.uint8).data)
    header = field_header(pb.JoinRequest.REPORT_FIELD_NUMBER, sum(map(len, fields_)))
    return [*messages, b"".join((request.SerializeToString(), header, *fields_))]


def from_settings(settings: Settings) -> pb.Settings:
    return pb.Settings(**asdict(settings))


def to_settings(message: pb.Settings) -> Settings:
    values = {field.name: getattr(message, field.name) for field in fields(Settings)}
    unset = [name for name in ("steps", "reach", "tolerance") if not message.HasField(name)]
    values.update(dict.fromkeys(unset))
    return Settings(**values)


def from_progress(progress: GroupProgress) -> pb.SolverProgress:
    arrays: dict[str, Any] = {
        "costs": progress.costs.tobytes(),
        "prices": progress.prices.tobytes(),
    }
    return pb.SolverProgress(**progress._asdict() | arrays)


def to_progress(message: pb.SolverProgress, agents: int) -> GroupProgress:
    if len(message.costs) != 8 * agents or len(message.prices) % 8:
        raise PeerError("a report whose costs or prices are cut short")
    if len(message.troubles) not in (0, agents):
        raise PeerError("a report with the troubles of other agents")
    values: dict[str, Any] = {name: getattr(message, name) for name in GroupProgress._fields}
    values["troubles"] = list(message.troubles)
    values |= {name: np.frombuffer(values[name], "<f8") for name in ("costs", "prices")}
    values |= {name: None for name in ("gap", "violation") if not message.HasField(name)}
    return GroupProgress(**values)


def from_link(link: Link, seed: int) -> pb.Link:
    return pb.Link(
        delay_seconds=link.delay_seconds,
        jitter_seconds=link.jitter_seconds,
        bytes_per_second=0.0 if math.isinf(link.bytes_per_second) else link.bytes_per_second,
        seed=seed,
        loss=link.loss,
        outages=[moment for outage in link.outages for moment in outage],
    )


def to_link(message: pb.Link) -> Link:
    return Link(
        message.delay_seconds,
        message.jitter_seconds,
        message.bytes_per_second or math.inf,
        message.loss,
        tuple(zip(message.outages[::2], message.outages[1::2], strict=False)),
    )


def to_transit(message: pb.Link, direction: str) -> Transit | None:
    """One direction of an emulated link, or None if it adds nothing."""
    link = to_link(message)
    return Transit(link, f"{message.seed} {direction}") if link.emulated else None
