"""The files that grow as a run goes. All stay bounded on an endless run."""

import io
import json
import os
import struct
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from dli.numerics.arrays import Vector
from dli.numerics.formatting import counted
from dli.record import files
from dli.record.collator import Collator
from dli.record.totals import Row
from dli.schedules.asynchronous.entries import unframed

# An endless run keeps between one and two times this many of its latest rows.
ROWS_KEPT = 100_000
# A trajectory that would be larger is thinned, or on an endless run keeps its latest points.
TRAJECTORY_BYTES = 32 * 2**20
_HEADER = ",".join(Row._fields) + "\n"


def _add_new_columns(path: Path) -> None:
    """Gives a table that an earlier release began the columns added since, with empty cells."""
    with suppress(FileNotFoundError), path.open("rb") as table:
        header = table.readline().decode(errors="replace")
        if header.endswith("\n") and _HEADER.startswith(f"{header[:-1]},"):
            empty = b"," * (_HEADER.count(",") - header.count(","))
            files.replace(
                path, memoryview(_HEADER.encode() + table.read().replace(b"\n", empty + b"\n"))
            )


class StepTable:
    """steps.csv, cut back on opening to the `steps` that were committed."""

    def __init__(self, folder: Path, steps: int, endless: bool) -> None:
        self._path = folder / files.STEPS
        self._endless = endless
        _add_new_columns(self._path)
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)
        self._size, following = self._committed_part(steps)
        os.ftruncate(self._descriptor, self._size)
        if not self._size:
            self._append(_HEADER)
        # A power cut can keep a commit and lose its row. The step is still listed.
        for step in range(following, steps):
            self._append(f"{step}{',' * (len(Row._fields) - 1)}\n")

    def _committed_part(self, steps: int) -> tuple[int, int]:
        """The length of the file's sound beginning, and the step that comes after it."""
        size, following = 0, steps - steps % ROWS_KEPT if self._endless else 0
        with self._path.open("rb") as lines:
            for number, line in enumerate(lines):
                step = line.partition(b",")[0]
                if not line.endswith(b"\n") or (
                    number and not (step.isdigit() and int(step) < steps)
                ):
                    break
                size += len(line)
                following = int(step) + 1 if number else following
        return size, following

    def append(self, row: Row) -> None:
        if self._endless and row.step % ROWS_KEPT == 0 and self._size > len(_HEADER):
            self._path.replace(self._path.with_name(files.EARLIER_STEPS))
            earlier = self._descriptor
            self._descriptor, self._size = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644), 0
            os.close(earlier)
        if not self._size:
            self._append(_HEADER)
        self._append(",".join(["" if cell is None else str(cell) for cell in row]) + "\n")

    def _append(self, line: str) -> None:
        try:
            files.write_at(self._descriptor, line.encode(), self._size)
        except OSError:
            os.ftruncate(self._descriptor, self._size)
            raise
        self._size += len(line)

    def close(self) -> None:
        os.close(self._descriptor)


class Trajectory:
    """trajectory.npy: rows of the number of steps done, then u. It is a valid file at all times.

    A point's place follows from its step, so a step that is repeated overwrites itself.
    """

    def __init__(self, path: Path, dimension: int, steps: int | None) -> None:
        self._width = dimension + 1
        self._capacity = max(TRAJECTORY_BYTES // (8 * self._width), 1)
        self._stride = 1 if steps is None else -(-(steps + 1) // self._capacity)
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        header = io.BytesIO()
        shape = {"descr": "<f8", "fortran_order": False, "shape": (0, self._width)}
        np.lib.format.write_array_header_1_0(header, shape)
        # numpy leaves spare blanks in its header so that the first axis can grow in place.
        self._before, _, after = header.getvalue().partition(b"(0,")
        self._after = after.rstrip()
        self._start = header.tell()

    def append(self, steps: int, u: Vector) -> None:
        if steps % self._stride:
            return
        points = steps // self._stride + 1
        offset = self._start + (points - 1) % self._capacity * 8 * self._width
        files.write_at(self._descriptor, struct.pack("<d", steps) + u.tobytes(), offset)
        header = b"%b(%d,%b" % (self._before, min(points, self._capacity), self._after)
        files.write_at(self._descriptor, header.ljust(self._start - 1) + b"\n", 0)

    def close(self) -> None:
        os.close(self._descriptor)


# After so many steps, a device's measurements are no longer waited for.
_LATE = 5


class Measurements:
    """measured.npy: rows of the number of steps done, then all agents' measurements in that step.

    It begins at the first step in which every agent takes part. An absent one's values are NaN.
    Devices are `alike`: one that has yet to answer is taken to measure as much as the others.
    """

    def __init__(self, folder: Path, agents: int, steps: int | None, alike: bool) -> None:
        self._folder, self._agents, self._steps, self._alike = folder, agents, steps, alike
        self._rows: Trajectory | None = None
        self._sizes: list[int] = []
        with suppress(FileNotFoundError, ValueError, KeyError):
            self._sizes = json.loads((folder / files.MEASURED_SIZES).read_bytes())["sizes"]

    def append(self, step: int, measured: Mapping[int, Vector]) -> None:
        if self._alike:
            measured = {agent: m for agent, m in measured.items() if not np.isinf(m).any()}
        if not self._sizes:
            if len(measured) < self._agents and not (self._alike and measured and step >= _LATE):
                return
            longest = max(measured.values(), key=len)
            sizes = [len(measured.get(agent, longest)) for agent in range(self._agents)]
            files.replace(self._folder / files.MEASURED_SIZES, files.to_json({"sizes": sizes}))
            self._sizes = sizes
        if self._rows is None:
            self._rows = Trajectory(self._folder / files.MEASURED, sum(self._sizes), self._steps)
        values = [
            measured[agent] if len(measured.get(agent, ())) == size > 0 else np.full(size, np.nan)
            for agent, size in enumerate(self._sizes)
        ]
        self._rows.append(step + 1, np.concatenate(values))

    def close(self) -> None:
        if self._rows:
            self._rows.close()


class Readings:
    """readings.jsonl: under a barrier, all that the devices gave. A step's last line counts."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / files.READINGS

    def append(self, step: int, measured: Mapping[int, Vector]) -> None:
        values = {agent: each.tolist() for agent, each in measured.items()}
        with self._path.open("a") as lines:
            # The line break comes first, so that a line that a crash has torn spoils no other.
            lines.write("\n" + json.dumps({"step": step, "measured": values}))

    def read(self) -> dict[int, list[Vector]]:
        steps = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                by_agent = sorted((int(agent), each) for agent, each in entry["measured"].items())
                steps[entry["step"]] = [np.array(each, np.float64) for _, each in by_agent]
        return steps


class Journal:
    """journal.bin, cut back on opening to the entries that the collator has counted."""

    def __init__(self, folder: Path, collator: Collator) -> None:
        self._collator = collator
        self._descriptor = os.open(folder / files.JOURNAL, os.O_RDWR | os.O_CREAT, 0o644)
        os.ftruncate(self._descriptor, collator.timing.journal_bytes)
        if damaged := sum(data is None for data in unframed((folder / files.JOURNAL).read_bytes())):
            damage = f"{files.JOURNAL} is damaged in {counted(damaged, 'place')}"
            collator.timing.note_disk_fault(None, damage)

    def write(self) -> None:
        """Raises OSError, and then keeps what it could not write for the next call."""
        unwritten = self._collator.unwritten
        files.write_at(
            self._descriptor, unwritten, self._collator.timing.journal_bytes - len(unwritten)
        )
        unwritten.clear()

    def close(self) -> None:
        os.close(self._descriptor)
