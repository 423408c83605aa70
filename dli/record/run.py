"""A run's folder, read back."""

import csv
import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.record import files, final_replicas
from dli.record.wording import headline

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# Columns by name, as `pandas.DataFrame(table)` takes them. What a run can't know is NaN.
Table: TypeAlias = dict[str, NDArray[Any]]
_NAME_COLUMNS = ("agent", "src", "dst")


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A run's results, from `dli.simulate`, `dli.run` or `dli.load_run`. What it lacks is None.

    status: `completed`, `converged`, `failed` or `interrupted`; `unfinished` for a run that is
        still going or was killed.
    u, blocks: the final vector, and each agent's part of it by id.
    prices: the multipliers of the shared limits.
    ids, replicas: the agents' ids in order, and their final replicas as rows.
    summary, plan, description: summary.json, plan.json and run.json, as dicts.
    steps, agents, edges: the CSV files, as dicts of columns that `pandas.DataFrame` accepts.
    trajectory, trajectory_steps: u after each of those numbers of steps. Long runs are thinned.
    measured, measured_steps: with a plant, each id's measurements, one row per listed step.
    folder: where the run is saved.
    """

    folder: Path | None
    summary: dict[str, Any]
    plan: dict[str, Any]
    description: dict[str, Any]
    steps: Table
    agents: Table
    edges: Table
    u: Vector | None
    _final: dict[str, Any]
    trajectory: Matrix | None
    trajectory_steps: Indices | None
    measured: dict[str, Matrix] | None = None
    measured_steps: Indices | None = None
    # The rows of loads.npy.
    _loads: Matrix | None = None

    @cached_property
    def replicas(self) -> Matrix | None:
        """A row per agent, after the last round. None where the record never saw them."""
        return final_replicas.unpacked(self._final)

    @property
    def status(self) -> str:
        """`completed`, `converged`, `failed`, `interrupted` or `unfinished`."""
        return str(self.summary["status"])

    @property
    def ids(self) -> list[str]:
        """The agents' ids, in the order of their blocks."""
        return list(self.description["ids"])

    @property
    def blocks(self) -> dict[str, Vector] | None:
        """Each agent's final block, by its id. None where `u` is."""
        if self.u is None:
            return None
        blocks = np.split(self.u, np.cumsum(self.description["sizes"])[:-1])
        return dict(zip(self.ids, blocks, strict=True))

    @property
    def prices(self) -> Vector | None:
        """The multipliers of the shared limits, for a problem that has them."""
        prices = self.summary.get("prices")
        return None if prices is None else np.array(prices, np.float64)

    def charts(self) -> dict[str, "Figure"]:
        """The report's charts by name, as Plotly figures."""
        from dli.charts import run_figures

        return run_figures([self])

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the page of `dli report`, by default into the run's folder, and return its path."""
        from dli.charts.writing import write_report

        return write_report([self], None if path is None else Path(path))[0]

    def _repr_html_(self) -> str:
        from dli.charts.notebook import run_as_html

        return run_as_html(self)

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {headline(self.summary)}>"


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read a run's folder. One that is still going, or was killed, is `unfinished`."""
    folder = Path(folder)
    try:
        return _read(folder, describe_run(folder))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"the run is damaged: {error}", file=folder) from error


def describe_run(folder: Path) -> dict[str, Any]:
    """run.json."""
    if not (folder / files.RUN).is_file():
        raise InputError(f"is not a run's folder: it has no {files.RUN}", file=folder)
    description = _json(folder / files.RUN)
    if description.get("format") != files.FORMAT:
        raise InputError(
            f"is in format {description.get('format')}, and this dli reads {files.FORMAT}; "
            "upgrade dli",
            file=folder,
        )
    return description


def _read(folder: Path, description: dict[str, Any]) -> Run:
    steps = _table(folder / files.EARLIER_STEPS, folder / files.STEPS)
    if "step" in steps:
        steps["step"] = steps["step"].astype(np.int64)
    done = int(steps["step"][-1]) + 1 if len(steps.get("step", ())) else 0
    summary = {"name": description["name"], "status": "unfinished", "reason": "", "steps": done}
    if (folder / files.SUMMARY).exists():
        summary = _json(folder / files.SUMMARY)
    final: dict[str, Any] = {}
    if (folder / files.FINAL).exists():
        with np.load(folder / files.FINAL) as archive:
            final = dict(archive)
    points = _points(folder / files.TRAJECTORY, 0, done)
    measured = measured_steps = None
    if (rows := _points(folder / files.MEASURED, 1, done)) is not None:
        cuts = np.cumsum(_json(folder / files.MEASURED_SIZES)["sizes"])[:-1]
        measured = dict(zip(description["ids"], np.hsplit(rows[:, 1:], cuts), strict=True))
        measured_steps = rows[:, 0].astype(np.int64) - 1
    return Run(
        folder,
        summary,
        _json(folder / files.PLAN),
        description,
        steps,
        _table(folder / files.AGENTS),
        _table(folder / files.EDGES),
        final.get("u"),
        final,
        None if points is None else points[:, 1:],
        None if points is None else points[:, 0].astype(np.int64),
        measured,
        measured_steps,
        _points(folder / files.LOADS, 1, done),
    )


def _points(path: Path, first: int, last: int) -> Matrix | None:
    """The rows of a trajectory that were written after this many steps, in order."""
    if not (path.exists() and path.stat().st_size):
        return None
    points: Matrix = np.load(path)
    points = points[(first <= points[:, 0]) & (points[:, 0] <= last)]
    return points[np.argsort(points[:, 0])]


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"is damaged: {error}", file=path) from None


def _table(*parts: Path) -> Table:
    header: list[str] = []
    rows: list[list[str]] = []
    for path in filter(Path.exists, parts):
        text = path.read_text(encoding="utf-8-sig")
        # A run that is still going may be halfway through a line.
        lines = list(csv.reader(text[: text.rfind("\n") + 1].splitlines()))
        header, rows = (lines[0], rows + lines[1:]) if lines else (header, rows)
    # The earlier steps of an endless run may date from a release with fewer columns.
    rows = [row + [""] * (len(header) - len(row)) if len(parts) > 1 else row for row in rows]
    columns = zip(*rows, strict=True) if rows else [()] * len(header)
    return {
        name: np.array([files.from_cell(cell) for cell in cells], str)
        if name in _NAME_COLUMNS
        else np.array([float(cell) if cell else np.nan for cell in cells])
        for name, cells in zip(header, columns, strict=True)
    }
