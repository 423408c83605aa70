"""What the record is told of one step of one agent, and its bytes on the wire and on disk.

An encoded entry is `_HEAD`, then each block's age in steps as an unsigned integer, then those of
the block, the measurements and the solver's progress that it has, as float64. An agent
with a fallback adds `_TAIL` and its trouble in UTF-8. All is little-endian.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dli.errors import PeerError
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Vector
from dli.solvers.stepping import GroupProgress

# The agent; the step; its previous step, or −1; the deadlines missed since then; the CRC-32 of the
# new block; the flags; the bytes of an age; seconds late and computing, and a `Report`'s five
# squared norms; the lengths of the three arrays, or −1 for none.
_HEAD = struct.Struct("<HqqqIBB7d3i")
# In a file, each entry follows its length and its CRC-32.
_FRAMING = struct.Struct("<II")
# The version that the plant had applied, or −1.
_TAIL = struct.Struct("<q")
_ADRIFT, _SILENT, _FELL_BACK, _HAS_TAIL = 1, 2, 4, 8
_TROUBLE_CHARACTERS = 500
_MOST_AGES_BYTES = 8 * 2**16


class Entry(NamedTuple):
    agent: int
    step: int
    # The agent's step before this one; -1 if it began with no state.
    previous: int
    # The steps just before this one that it skipped because it was late or down.
    missed: int
    # The version of each block that the step used, the agent's own among them.
    versions: Indices
    # CRC-32 of the block that the step gave.
    digest: int
    # Whether the agent had heard no neighbour since a restart.
    adrift: bool
    # Whether the step made no new version, because an external controller had offered no block.
    silent: bool
    # How long after it was due the step began, and how long its update took.
    late_seconds: float
    compute_seconds: float
    # The squared `Norm`s. In the place of BLOCK_ARRIVAL stands the whole block's move.
    norms: tuple[float, ...]
    # These two are left out under `telemetry: scalars`.
    block: Vector | None = None
    measured: Vector | None = None
    progress: GroupProgress | None = None
    # As `Context.applied_version`.
    applied: int | None = None


def digest_of(block: Vector) -> int:
    return zlib.crc32(block.tobytes())


def encode(entry: Entry) -> bytes:
    ages = entry.step + 1 - entry.versions
    width = np.min_scalar_type(int(ages.max())).newbyteorder("<")
    progress = entry.progress and np.concatenate([entry.progress[:2], *entry.progress[2:4]])
    arrays = (entry.block, entry.measured, progress)
    trouble = "".join(entry.progress.troubles if entry.progress else ())[:_TROUBLE_CHARACTERS]
    tail = b""
    if trouble or entry.applied is not None:
        applied = -1 if entry.applied is None else entry.applied
        tail = _TAIL.pack(applied) + trouble.encode(errors="replace")
    fell_back = entry.progress and entry.progress.fell_back
    marks = {_ADRIFT: entry.adrift, _SILENT: entry.silent, _FELL_BACK: fell_back, _HAS_TAIL: tail}
    head = _HEAD.pack(
        *entry[:4],
        entry.digest,
        sum(flag for flag, is_set in marks.items() if is_set),
        width.itemsize,
        entry.late_seconds,
        entry.compute_seconds,
        *entry.norms,
        *(-1 if array is None else len(array) for array in arrays),
    )
    parts = (array.tobytes() for array in arrays if array is not None)
    return b"".join((head, ages.astype(width).tobytes(), *parts, tail))


def decode(data: bytes, partition: Partition) -> Entry:
    """Raises PeerError for bytes that are no entry of a run with these blocks."""
    agents = len(partition.sizes)
    if len(data) < _HEAD.size:
        raise PeerError("an entry that is cut short")
    agent, step, previous, missed, digest, flags, width, *numbers = _HEAD.unpack_from(data)
    late, compute, *norms = numbers[:-3]
    counts, offset = numbers[-3:], _HEAD.size + width * agents
    rest = len(data) - offset - 8 * sum(max(count, 0) for count in counts)
    if width not in (1, 2, 4, 8) or (rest < _TAIL.size if flags & _HAS_TAIL else rest):
        raise PeerError("an entry of the wrong length")
    ages = np.frombuffer(data, f"<u{width}", agents, _HEAD.size).astype(np.int64)
    arrays: list[Vector | None] = []
    for count in counts:
        # Copied, since an array in a file's bytes is not aligned, which can change BLAS's bits.
        arrays.append(None if count < 0 else np.frombuffer(data, "<f8", count, offset).copy())
        offset += 8 * max(count, 0)
    block, measured, solver = arrays
    sound = (
        agent < agents
        and -1 <= previous < step
        and 0 <= missed <= step
        and 0 <= ages.min() <= ages.max() <= step + 1
        and np.isfinite(numbers).all()
        and min(norms) >= 0
        and (block is None or (len(block) == partition.sizes[agent] and np.isfinite(block).all()))
        and (solver is None or len(solver) >= 3)
    )
    if not sound:
        raise PeerError("an entry that no agent of this run could have made")
    applied = _TAIL.unpack_from(data, offset)[0] if rest else -1
    trouble, progress = data[offset + _TAIL.size :].decode(errors="replace"), None
    if solver is not None:
        progress = GroupProgress(float(solver[0]), float(solver[1]), solver[2:3], solver[3:])
        troubles = [trouble] if trouble else ()
        progress = progress._replace(fell_back=bool(flags & _FELL_BACK), troubles=troubles)
    marks = bool(flags & _ADRIFT), bool(flags & _SILENT)
    head = (agent, step, previous, missed, step + 1 - ages, digest)
    entry = Entry(*head, *marks, late, compute, tuple(norms), block, measured, progress)
    return entry if applied < 0 else entry._replace(applied=applied)


def framed(data: bytes) -> bytes:
    return _FRAMING.pack(len(data), zlib.crc32(data)) + data


def unframed(content: bytes) -> Iterator[bytes | None]:
    """The entries in a file, with None for each stretch of bytes that is damaged or torn."""
    offset, sound_until = 0, 0
    while offset + _FRAMING.size + _HEAD.size <= len(content):
        if data := _entry_at(content, offset):
            if offset > sound_until:
                yield None
            yield data
            offset = sound_until = offset + _FRAMING.size + len(data)
        else:
            offset += 1
    if sound_until < len(content):
        yield None


def _entry_at(content: bytes, offset: int) -> bytes | None:
    size, checksum = _FRAMING.unpack_from(content, offset)
    start = offset + _FRAMING.size
    # Most bytes that only look like a length fail here, which spares their checksum.
    counts = _HEAD.unpack_from(content, start)[-3:]
    ages_bytes = size - _HEAD.size - 8 * sum(max(count, 0) for count in counts)
    if min(counts) < -1 or not 0 < ages_bytes <= _MOST_AGES_BYTES:
        return None
    data = content[start : start + size]
    return data if len(data) == size and zlib.crc32(data) == checksum else None
