import struct

import numpy as np
import pytest

from dli.errors import InputError
from dli.runtime.snapshots import Snapshot, SnapshotFiles


def snapshot(number, size=5):
    return Snapshot(
        number, {"note": "é"}, {"x": np.full((2, size), number / 3), "none": np.empty(0, int)}
    )


def test_the_latest_snapshots_come_back_bit_for_bit(tmp_path):
    slots = SnapshotFiles(tmp_path / "s", 3)
    for number in range(1, 6):
        slots.write(snapshot(number, size=9 - number))
    slots.close()
    assert [slots.read(number) is not None for number in range(1, 7)] == [0, 0, 1, 1, 1, 0]
    found = slots.latest()
    assert found[:2] == (5, {"note": "é"})
    assert found.arrays["x"].tolist() == [[5 / 3] * 4] * 2


def test_a_write_torn_at_any_byte_is_never_taken_for_whole(tmp_path):
    slots, path = SnapshotFiles(tmp_path / "s", 2), tmp_path / "s.1"
    slots.write(snapshot(1))
    old = path.read_bytes()
    slots.write(snapshot(2))
    slots.write(snapshot(3))
    slots.close()
    new = path.read_bytes()
    for cut in range(len(new)):
        for torn in (new[:cut], new[:cut] + old[cut:], new[:cut] + bytes(len(new) - cut)):
            path.write_bytes(torn)
            assert slots.latest().number == (3 if torn == new else 2)


def test_a_later_format_is_refused_rather_than_taken_for_torn(tmp_path):
    slots, path = SnapshotFiles(tmp_path / "s", 1), tmp_path / "s.0"
    slots.write(snapshot(1))
    slots.close()
    path.write_bytes(b"DLIS" + struct.pack("<I", 2) + path.read_bytes()[8:])
    with pytest.raises(InputError, match="format 2, from a later dli"):
        slots.read(1)
