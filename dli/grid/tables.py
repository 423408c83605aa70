"""The tables that `dli grid check` leaves in a run's folder, and `dli report` draws."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.record import files


class Columns(NamedTuple):
    """A table's columns by their headings. An empty cell among the numbers is NaN."""

    labels: dict[str, list[str]]
    numbers: dict[str, Vector]


class Table(NamedTuple):
    """A file, with the headings of its text and then of its numbers."""

    file: str
    labels: tuple[str, ...]
    numbers: tuple[str, ...]

    def read(self, folder: Path | None) -> Columns | None:
        """None if the folder has no such file, or the file no rows."""
        if folder is None or not (folder / self.file).exists():
            return None
        try:
            with (folder / self.file).open(encoding="utf-8-sig", newline="") as file:
                rows = list(csv.DictReader(file, restval=""))
            columns = Columns(
                {key: [files.from_cell(row[key]) for row in rows] for key in self.labels},
                {key: np.array([float(r[key] or "nan") for r in rows]) for key in self.numbers},
            )
        except (OSError, ValueError, KeyError, csv.Error) as error:
            raise InputError(
                f"should be a table of {', '.join((*self.labels, *self.numbers))} ({error}); "
                "run `dli grid check` again, or remove it",
                file=folder / self.file,
            ) from None
        return columns if rows else None

    def write(self, folder: Path, rows: Iterable[Sequence[object]]) -> None:
        path = folder / self.file
        try:
            files.replace(path, files.to_csv((*self.labels, *self.numbers), rows))
        except OSError as error:
            raise InputError(f"cannot be written ({error.strerror})", file=path) from None


VOLTAGES = Table("voltages.csv", ("bus",), ("before", "after", "v_min", "v_max"))
LOADINGS = Table("loadings.csv", ("branch", "from", "to"), ("before", "after", "max_loading"))
INVERTERS = Table(
    "inverters.csv", ("id", "bus"), ("p_before_mw", "q_before_mvar", "p_after_mw", "q_after_mvar")
)
# The kinds of control that a check compares, each with its name for a reader.
CONTROLS = {
    "run": "this run",
    "no_control": "no control",
    "local_curves": "volt-var and volt-watt",
    "ac_optimum": "central AC optimum",
}
SCORES = Table(
    "comparison.csv",
    ("control",),
    (
        *("v_min", "v_max", "loading_max", "minutes_outside_band", "depth_outside_band_pu"),
        *("minutes_overloaded", "depth_overloaded_percent", "curtailed_mwh", "reactive_mvarh"),
        "objective",
    ),
)
COURSE = Table(
    "course.csv",
    ("control",),
    ("minute", "v_min", "v_max", "loading_max", "curtailed_mw", "reactive_mvar"),
)


def power_scale(*megawatts: Vector) -> tuple[int, str]:
    """The factor and the prefix with which to show these: kilo, unless one reaches 10 MW."""
    return (1, "M") if np.abs(megawatts).max() >= 10 else (1000, "k")


def score_rows(scores: Columns) -> list[list[str]]:
    """`SCORES` for a reader: the headings, and then a row for each control."""
    value = scores.numbers
    scale, prefix = power_scale(value["curtailed_mwh"], value["reactive_mvarh"])
    columns = {
        "control": [CONTROLS.get(name, name) for name in scores.labels["control"]],
        "voltages (p.u.)": map("{:.4f} to {:.4f}".format, value["v_min"], value["v_max"]),
        "outside (min)": map("{:,.0f}".format, value["minutes_outside_band"]),
        "loading (%)": map("{:.1f}".format, value["loading_max"]),
        "overloaded (min)": map("{:,.0f}".format, value["minutes_overloaded"]),
        f"curtailed ({prefix}Wh)": map("{:,.1f}".format, scale * value["curtailed_mwh"]),
        f"reactive ({prefix}varh)": map("{:,.1f}".format, scale * value["reactive_mvarh"]),
    }
    if np.isnan(value["loading_max"]).all():
        del columns["loading (%)"], columns["overloaded (min)"]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
