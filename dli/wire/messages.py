"""The library's values as protobuf messages, and back."""

import math
from dataclasses import asdict, fields
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from dli.arrays import Matrix, Vector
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


def padded_varint(length: int) -> int:
    """`length` as a varint of exactly four bytes, read as a little-endian integer."""
    spread = length & 0x7F | (length & 0x3F80) << 1 | (length & 0x1FC000) << 2 | length >> 21 << 24
    return spread | 0x808080


def field_header(number: int, length: int) -> bytes:
    """What stands before `length` bytes in this field: five bytes, if they fit a frame."""
    width = max(4, -(-length.bit_length() // 7))
    digits = [length >> 7 * place & 0x7F | 0x80 for place in range(width)]
    return bytes((number << 3 | 2, *digits[:-1], digits[-1] & 0x7F))


def with_vectors(
    request: pb.JoinRequest, blocks: Vector, next_blocks: Vector, replicas: Matrix
) -> bytes:
    """A report, serialised with one copy of its arrays. A field that stands twice is merged."""
    arrays = {
        pb.Report.BLOCKS_FIELD_NUMBER: blocks,
        pb.Report.NEXT_BLOCKS_FIELD_NUMBER: next_blocks,
        pb.Report.REPLICAS_FIELD_NUMBER: replicas,
    }
    headers = [field_header(number, array.nbytes) for number, array in arrays.items()]
    length = sum(map(len, headers)) + sum(array.nbytes for array in arrays.values())
    parts: list[bytes | memoryview] = [
        request.SerializeToString(),
        field_header(pb.JoinRequest.REPORT_FIELD_NUMBER, length),
    ]
    for header, array in zip(headers, arrays.values(), strict=True):
        parts += (header, array.data)
    return b"".join(parts)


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
