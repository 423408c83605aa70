import random

import numpy as np
import pytest

from dli.errors import PeerError
from dli.methods import Payload
from dli.methods.base import frame_size
from dli.wire import frames
from dli.wire.messages import with_vectors
from dli.wire.v1.orchestrator_pb2 import JoinRequest, Report
from dli.wire.v1.peer_pb2 import Frame


def read(*messages):
    reader = frames.FrameReader()
    *pending, frame = map(reader.read, messages)
    assert pending == [None] * len(pending)
    return frame


@pytest.mark.parametrize("size", [0, 1, 15, 16, 1000, 2048, 131_072, 600_001])
@pytest.mark.parametrize("labels", [b"", b"l" * 12, b"l" * 240])
def test_our_bytes_and_protobufs_read_the_same_both_ways(size, labels):
    values = np.random.default_rng(size).normal(size=size)
    ours = frames.encode(3, 2**40, 7, Payload(values, labels))
    theirs = [Frame.FromString(message) for message in ours]
    assert (theirs[0].attempt, theirs[0].step, theirs[0].round) == (3, 2**40, 7)
    assert (theirs[0].labels, theirs[0].more_parts) == (labels, len(ours) - 1)
    assert b"".join(part.values for part in theirs) == values.tobytes()
    whole = Frame(attempt=3, step=2**40, round=7, values=values.tobytes(), labels=labels)
    for messages in (ours, [m.SerializeToString() for m in theirs], [whole.SerializeToString()]):
        frame = read(*messages)
        assert (*frame[:3], frame.payload.labels) == (3, 2**40, 7, labels)
        assert frame.payload.values.tobytes() == values.tobytes()


@pytest.mark.parametrize("dimension", [1000, 131_071, 131_072, 2_000_000])
def test_a_frame_is_its_values_and_at_most_64_bytes(dimension):
    size = sum(map(len, frames.encode(1, 0, 0, Payload(np.zeros(dimension)))))
    assert size == frame_size(dimension) <= 8 * dimension + 64


@pytest.mark.parametrize("size", [2, 200_000])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused(value, size):
    with pytest.raises(PeerError, match="not finite"):
        read(*frames.encode(1, 0, 0, Payload(np.append(np.zeros(size), value))))


@pytest.mark.parametrize(
    ("more_parts", "second", "fault"),
    [
        (8, Frame(values=bytes(8)), "over the limits"),
        (1, Frame(values=bytes(16)), "does not fit"),
        (1, Frame(values=bytes(3)), "does not fit"),
        (1, Frame(attempt=1, values=bytes(8)), "cut short"),
    ],
)
def test_parts_that_do_not_make_a_frame_are_refused(more_parts, second, fault):
    first = Frame(attempt=1, values=bytes(8), more_parts=more_parts)
    with pytest.raises(PeerError, match=fault):
        read(first.SerializeToString(), second.SerializeToString())


def test_damaged_bytes_give_a_peer_error_or_what_protobuf_reads():
    draw, [good] = random.Random(0), frames.encode(1, 2, 3, Payload(np.arange(4.0)))
    refused = 0
    for _ in range(3000):
        data = bytearray(good[: draw.choice([len(good), draw.randrange(1, len(good))])])
        data[draw.randrange(len(data))] = draw.randrange(256)
        try:
            frame = read(bytes(data))
        except PeerError:
            refused += 1
            continue
        if isinstance(frame, frames.RoundFrame):
            assert frame.payload.values.tobytes() == Frame.FromString(bytes(data)).values
    assert 1000 < refused < 3000


@pytest.mark.parametrize("dimension", [40, 2**16, 200_000])
def test_a_report_with_its_vectors_reads_as_protobuf(dimension):
    blocks, replicas = np.arange(3.0), np.arange(2.0 * dimension).reshape(2, -1)
    messages = with_vectors(JoinRequest(report=Report(step=4)), blocks, -blocks, replicas)
    *ahead, last = map(JoinRequest.FromString, messages)
    report = last.report
    assert (report.step, report.blocks, report.next_blocks) == (
        4,
        blocks.tobytes(),
        (-blocks).tobytes(),
    )
    assert b"".join(piece.replicas_piece for piece in ahead) + report.replicas == replicas.tobytes()
