"""Saved state that survives a crash in the middle of a write.

Snapshots are numbered, and go round a few files. A crash can tear only the one being written, and
a checksum tells which that is. Flushing to the device costs milliseconds, so only `durable` files
are. Of the others a killed process loses nothing, but a power cut can lose what the kernel held.

A file is a prefix (magic, format, the lengths of the two parts, their CRC-32), a JSON object, and
the arrays' little-endian bytes.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError

FORMAT = 1
_MAGIC = b"DLIS"
_PREFIX = struct.Struct("<4sIIQI")


class Snapshot(NamedTuple):
    number: int
    facts: dict[str, Any]
    arrays: Mapping[str, NDArray[Any]]


class SnapshotFiles:
    def __init__(self, stem: Path, count: int, durable: bool = False) -> None:
        self._durable = durable
        self._paths = [stem.with_name(f"{stem.name}.{slot}") for slot in range(count)]
        self._open: dict[int, int] = {}

    def write(self, snapshot: Snapshot) -> None:
        slot = snapshot.number % len(self._paths)
        if slot not in self._open:
            self._paths[slot].parent.mkdir(parents=True, exist_ok=True)
            self._open[slot] = os.open(self._paths[slot], os.O_WRONLY | os.O_CREAT, 0o644)
        shapes = {name: (array.dtype.str, array.shape) for name, array in snapshot.arrays.items()}
        head = json.dumps([snapshot.number, snapshot.facts, shapes]).encode()
        parts = [
            memoryview(head),
            *(a.reshape(-1).view(np.uint8).data for a in snapshot.arrays.values()),
        ]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        size = sum(map(len, parts))
        prefix = _PREFIX.pack(_MAGIC, FORMAT, len(head), size - len(head), checksum)
        parts.insert(0, memoryview(prefix))
        written = os.pwritev(self._open[slot], parts, 0)
        # A short write is followed up, if only to learn the reason.
        while written < _PREFIX.size + size:
            written += os.pwrite(self._open[slot], b"".join(parts)[written:], written)
        if self._durable:
            os.fsync(self._open[slot])

    def read(self, number: int) -> Snapshot | None:
        """That snapshot, unless it is gone or torn."""
        found = _read(self._paths[number % len(self._paths)])
        return found if found and found.number == number else None

    def latest(self) -> Snapshot | None:
        return max(filter(None, map(_read, self._paths)), key=lambda s: s.number, default=None)

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def remove(self) -> None:
        self.close()
        for path in self._paths:
            path.unlink(missing_ok=True)


def _read(path: Path) -> Snapshot | None:
    data = b""
    with suppress(FileNotFoundError):
        data = path.read_bytes()
    if len(data) < _PREFIX.size:
        return None
    magic, version, head_size, body_size, checksum = _PREFIX.unpack_from(data)
    content = memoryview(data)[_PREFIX.size : _PREFIX.size + head_size + body_size]
    if magic != _MAGIC or not head_size or zlib.crc32(content) != checksum:
        return None
    if version != FORMAT:
        raise InputError(f"is in format {version}, from a later dli; upgrade to use it", file=path)
    number, facts, shapes = json.loads(bytes(content[:head_size]))
    arrays, offset = {}, head_size
    for name, (dtype, shape) in shapes.items():
        arrays[name] = np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return Snapshot(number, facts, arrays)
