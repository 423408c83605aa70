import random

import numpy as np
import pytest

from dli.errors import PeerError
from dli.methods import Payload
from dli.wire import frames
from dli.wire.v1.peer_pb2 import Frame


@pytest.mark.parametrize("size", [0, 1, 15, 16, 1000, 2048, 300_000])
@pytest.mark.parametrize("labels", [b"", b"l" * 12, b"l" * 240])
def test_our_bytes_and_protobufs_read_the_same_both_ways(size, labels):
    values = np.random.default_rng(size).normal(size=size)
    ours = frames.encode(3, 2**40, 7, Payload(values, labels))
    theirs = Frame(attempt=3, step=2**40, round=7, values=values.tobytes(), labels=labels)
    assert Frame.FromString(ours) == theirs
    for data in (ours, theirs.SerializeToString()):
        frame = frames.decode(data)
        assert (*frame[:3], frame.payload.labels) == (3, 2**40, 7, labels)
        assert frame.payload.values.tobytes() == values.tobytes()


@pytest.mark.parametrize("dimension", [1000, 2_000_000])
def test_a_frame_is_its_values_and_24_bytes(dimension):
    assert len(frames.encode(1, 0, 0, Payload(np.zeros(dimension)))) == 8 * dimension + 24


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused(value):
    with pytest.raises(PeerError, match="not finite"):
        frames.decode(frames.encode(1, 0, 0, Payload(np.array([1.0, value]))))


def test_damaged_bytes_give_a_peer_error_or_what_protobuf_reads():
    draw, good = random.Random(0), frames.encode(1, 2, 3, Payload(np.arange(4.0)))
    refused = 0
    for _ in range(3000):
        data = bytearray(good[: draw.choice([len(good), draw.randrange(1, len(good))])])
        data[draw.randrange(len(data))] = draw.randrange(256)
        try:
            frame = frames.decode(bytes(data))
        except PeerError:
            refused += 1
            continue
        if isinstance(frame, frames.RoundFrame):
            assert frame.payload.values.tobytes() == Frame.FromString(bytes(data)).values
    assert 1000 < refused < 3000
