"""A round's frame as bytes.

Protobuf's own classes would copy the values five times on their way. These bytes are written and
read in place, and are still a valid `dli.v1.Frame`; any other valid encoding is read too.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dli import limits
from dli.errors import PeerError, RunError
from dli.methods import Payload
from dli.methods.base import MOST_PARTS, frame_parts
from dli.numerics.arrays import Vector
from dli.schedules.asynchronous.schedule import Block
from dli.wire.messages import field_header, padded_varint, parse
from dli.wire.v1.peer_pb2 import Frame

# attempt, step, round and the length of the values, each after its protobuf tag.
_HEADER = struct.Struct("<BIBQBIBI")
_TAGS = (0x0D, 0x11, 0x1D, 0x22)
_MORE_PARTS_TAG = 0x40
_LABEL = struct.Struct("<Hq")
_FLOATS = np.dtype("<f8")


class RoundFrame(NamedTuple):
    attempt: int
    step: int
    round: int
    payload: Payload


def encode(attempt: int, step: int, round_: int, payload: Payload) -> list[bytes]:
    """The frame's messages: one, or for a large frame a few that stay in the processor's cache."""
    values, labels = payload
    if values.nbytes > limits.FRAME_BYTES:
        raise RunError(f"a frame of {values.nbytes:,} bytes is over the limit; use more workers")
    parts = 1 if labels else frame_parts(len(values))
    first, *rest = np.array_split(values, parts) if parts > 1 else (values,)
    header = _HEADER.pack(
        0x0D, attempt, 0x11, step, 0x1D, round_, 0x22, padded_varint(first.nbytes)
    )
    if labels:
        tail = field_header(Frame.LABELS_FIELD_NUMBER, len(labels)) + labels
    else:
        tail = bytes((_MORE_PARTS_TAG, len(rest))) if rest else b""
    messages = [b"".join((header, first.data, tail))]
    for part in rest:
        messages.append(field_header(Frame.VALUES_FIELD_NUMBER, part.nbytes) + part.data)
    return messages


class FrameReader:
    """Reads one stream's messages. Raises PeerError for one that is not sound."""

    def __init__(self) -> None:
        self._frame: RoundFrame | None = None
        self._filled = self._parts_due = 0

    def read(self, data: bytes) -> RoundFrame | Frame | None:
        """A round's frame; or a greeting or a probe; or None while parts are still due."""
        if self._frame:
            return self._continued(self._frame, data)
        size, tail = divmod(len(data) - _HEADER.size, 8)
        if size >= 0 and (not tail or (tail == 2 and data[-2] == _MORE_PARTS_TAG)):
            a, attempt, b, step, c, round_, d, length = _HEADER.unpack_from(data)
            if (a, b, c, d) == _TAGS and length == padded_varint(8 * size):
                values = finite(np.frombuffer(data, _FLOATS, size, _HEADER.size))
                frame = RoundFrame(attempt, step, round_, Payload(values))
                return self._begun(frame, data[-1]) if tail else frame
        message = parse(Frame, data)
        if message.HasField("greeting") or message.HasField("probe"):
            return message
        if not message.attempt:
            raise PeerError("a frame with no attempt number")
        payload = Payload(floats(message.values), message.labels)
        frame = RoundFrame(message.attempt, message.step, message.round, payload)
        return self._begun(frame, message.more_parts)

    def _begun(self, frame: RoundFrame, more_parts: int) -> RoundFrame | None:
        if not more_parts:
            return frame
        first = frame.payload.values
        if more_parts >= MOST_PARTS or first.nbytes * more_parts > limits.FRAME_BYTES:
            raise PeerError("a frame over the limits")
        values = np.empty(len(first) * (1 + more_parts))
        values[: len(first)] = first
        self._frame = frame._replace(payload=frame.payload._replace(values=values))
        self._filled, self._parts_due = len(first), more_parts
        return None

    def _continued(self, frame: RoundFrame, data: bytes) -> RoundFrame | None:
        part = memoryview(data)[5:]
        if not data.startswith(field_header(Frame.VALUES_FIELD_NUMBER, len(part))):
            message = parse(Frame, data)
            if [field.name for field, _ in message.ListFields()] != ["values"]:
                raise PeerError("a frame that is cut short")
            part = memoryview(message.values)
        values = frame.payload.values
        place = values[self._filled : self._filled + len(part) // 8]
        if place.nbytes != len(part):
            raise PeerError("a part of a frame that does not fit")
        place.view(np.uint8).data[:] = part
        self._filled += len(finite(place))
        self._parts_due -= 1
        if self._parts_due:
            return None
        self._frame = None
        return frame._replace(payload=frame.payload._replace(values=values[: self._filled]))


def encode_blocks(blocks: Sequence[Block]) -> bytes:
    """A frame of an asynchronous run."""
    frame = Frame()
    frame.blocks.labels = b"".join([_LABEL.pack(owner, version) for owner, version, _ in blocks])
    frame.blocks.values = b"".join([block.values.tobytes() for block in blocks])
    return frame.SerializeToString()


def decode_blocks(frame: Frame, sizes: Sequence[int]) -> list[Block]:
    """Raises PeerError unless these are blocks of a vector with these `sizes`."""
    labels, values = frame.blocks.labels, floats(frame.blocks.values)
    if len(labels) % _LABEL.size:
        raise PeerError("a frame whose labels are cut short")
    blocks, offset = [], 0
    for owner, version in _LABEL.iter_unpack(labels):
        if owner >= len(sizes) or not 0 < version < 2**62:
            raise PeerError("a frame with a block of an unknown agent or step")
        # Copied, or one old block would keep its whole frame in memory.
        blocks.append(Block(owner, version, values[offset : offset + sizes[owner]].copy()))
        offset += sizes[owner]
    if offset != len(values):
        raise PeerError(f"a frame of {len(values)} values, where {offset} are due")
    return blocks


def floats(data: bytes) -> Vector:
    """A read-only view of finite float64 values."""
    if len(data) % 8:
        raise PeerError("values that are not whole float64s")
    return finite(np.frombuffer(data, _FLOATS))


def finite(values: Vector) -> Vector:
    # On a few values this is several times quicker than `.all()`.
    if 0 in np.isfinite(values).tobytes():
        raise PeerError("values that are not finite")
    return values
