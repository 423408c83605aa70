"""A round's frame as bytes.

The values are copied once on the way out and not at all on the way in, which protobuf's own
classes can't do. The bytes are still a valid `dli.v1.Frame`, and any valid one is read.
"""

import struct
from typing import NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from dli import limits
from dli.arrays import Vector
from dli.errors import PeerError, RunError
from dli.methods import Payload
from dli.wire.v1 import peer_pb2

# attempt, step, round and the length of the values, each after its protobuf tag.
_HEADER = struct.Struct("<BIBQBIBI")
_TAGS = (0x0D, 0x11, 0x1D, 0x22)
_LABELS_TAG = b"\x2a"
_FLOATS = np.dtype("<f8")


class RoundFrame(NamedTuple):
    attempt: int
    step: int
    round: int
    payload: Payload


def encode(attempt: int, step: int, round_: int, payload: Payload) -> bytes:
    values, labels = payload
    length = _padded_varint(values.nbytes)
    header = _HEADER.pack(0x0D, attempt, 0x11, step, 0x1D, round_, 0x22, length)
    if not labels:
        return header + values.data
    labels_header = _LABELS_TAG + _padded_varint(len(labels)).to_bytes(4, "little")
    return b"".join((header, values.data, labels_header, labels))


def decode(data: bytes) -> RoundFrame | peer_pb2.Frame:
    """A round's frame, or the parsed message if it is a greeting or a probe."""
    size = len(data) - _HEADER.size
    if 0 <= size <= limits.FRAME_BYTES and not size % 8:
        a, attempt, b, step, c, round_, d, length = _HEADER.unpack_from(data)
        if (a, b, c, d) == _TAGS and length == _padded_varint(size):
            return RoundFrame(attempt, step, round_, Payload(floats(data, _HEADER.size)))
    try:
        frame = peer_pb2.Frame.FromString(data)
    except DecodeError:
        raise PeerError("a malformed frame") from None
    if frame.HasField("greeting") or frame.HasField("probe"):
        return frame
    if not frame.attempt:
        raise PeerError("a frame with no attempt number")
    payload = Payload(floats(frame.values), frame.labels)
    return RoundFrame(frame.attempt, frame.step, frame.round, payload)


def floats(data: bytes, offset: int = 0) -> Vector:
    """A read-only view of finite float64 values."""
    if (len(data) - offset) % 8:
        raise PeerError("values that are not whole float64s")
    values = np.frombuffer(data, _FLOATS, offset=offset)
    if np.count_nonzero(np.isfinite(values)) < len(values):
        raise PeerError("values that are not finite")
    return values


def _padded_varint(length: int) -> int:
    """`length` as a varint of exactly four bytes, read as a little-endian integer."""
    if length > limits.FRAME_BYTES:
        raise RunError(f"a frame of {length:,} bytes is over the limit; use more workers")
    spread = length & 0x7F | (length & 0x3F80) << 1 | (length & 0x1FC000) << 2 | length >> 21 << 24
    return spread | 0x808080
