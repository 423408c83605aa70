"""The library's values as protobuf messages, and back."""

import math
from dataclasses import asdict, fields
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from dli.errors import PeerError
from dli.network import Link, Transit
from dli.settings import Settings
from dli.wire.v1 import orchestrator_pb2 as pb

MessageT = TypeVar("MessageT", bound=Message)


def parse(kind: type[MessageT], data: bytes) -> MessageT:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise PeerError("a malformed message") from None


def from_settings(settings: Settings) -> pb.Settings:
    return pb.Settings(**asdict(settings))


def to_settings(message: pb.Settings) -> Settings:
    values = {field.name: getattr(message, field.name) for field in fields(Settings)}
    return Settings(**{**values, "steps": message.steps if message.HasField("steps") else None})


def from_link(link: Link, seed: int) -> pb.Link:
    return pb.Link(
        delay_seconds=link.delay_seconds,
        jitter_seconds=link.jitter_seconds,
        bytes_per_second=0.0 if math.isinf(link.bytes_per_second) else link.bytes_per_second,
        seed=seed,
    )


def to_transit(message: pb.Link, direction: str) -> Transit | None:
    """One direction of an emulated link, or None if it adds nothing."""
    link = Link(message.delay_seconds, message.jitter_seconds, message.bytes_per_second or math.inf)
    return Transit(link, f"{message.seed} {direction}") if link.emulated else None
