"""The names and encodings of the files in a run's folder."""

import csv
import io
import json
import math
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from dli.errors import InputError

FORMAT = 1
SUMMARY = "summary.json"
RUN = "run.json"
PLAN = "plan.json"
STEPS = "steps.csv"
EARLIER_STEPS = "steps.earlier.csv"
FINAL = "final.npz"
TRAJECTORY = "trajectory.npy"
# With a plant: the measurements in the form of the trajectory, and how many each agent has.
MEASURED, MEASURED_SIZES = "measured.npy", "measured.json"
AGENTS = "agents.csv"
EDGES = "edges.csv"
# In a closed loop: the loads on the first shared limits, in the form of the trajectory.
LOADS = "loads.npy"
READINGS = "readings.jsonl"
# Under `barrier: none`: what each step of each agent used.
JOURNAL = "journal.bin"
# Under `dli run`: each group's saved state, and with `telemetry: scalars` its result.
AGENTS_STATE = "agents"
CHECKPOINT = "checkpoint"
# The statuses of a run that is over for good.
DONE = ("completed", "converged")

_FORMULA = re.compile(r"'*[=+\-@]")


def as_cell(text: str) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def slug(name: str) -> str:
    """`name` as part of a file name. Different names may share a slug."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40] or "x"


def to_json(value: object, indent: int | None = 1) -> str:
    """Strict JSON: a number that it can't hold is null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        table.writerow(as_cell(cell) if isinstance(cell, str) else _finite(cell) for cell in row)
    return text.getvalue()


def write_at(descriptor: int, data: bytes | bytearray, offset: int) -> None:
    """Write all of `data`, or raise OSError."""
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def replace(path: Path, content: str | memoryview) -> None:
    """Write a whole file, so that a reader finds the old content or the new."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """As `replace`, for content that is too large to hold twice."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def new_folder(out: Path | None, name: str) -> Path:
    """`out` if it is new or empty, or by default a new folder under runs/."""
    try:
        if out is None:
            return _numbered(Path("runs") / f"{slug(name)}-{time.strftime('%Y%m%d-%H%M%S')}")
        out.mkdir(parents=True, exist_ok=True)
        if any(entry.name != "lost+found" for entry in out.iterdir()):
            raise InputError(
                "is not empty, and nothing is ever overwritten; name a new folder",
                file=out,
                key="--out",
            )
    except OSError as error:
        raise InputError(
            f"cannot be used as a folder ({error.strerror}); name another",
            file=out or "runs",
            key="--out",
        ) from None
    return out


def _numbered(stem: Path) -> Path:
    stem.parent.mkdir(exist_ok=True)
    for number in count(1):
        folder = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError
