"""The tables that `dli grid check` leaves in a run's folder, and `dli report` draws."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.record.files import from_cell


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
                {key: [from_cell(row[key]) for row in rows] for key in self.labels},
                {key: np.array([float(r[key] or "nan") for r in rows]) for key in self.numbers},
            )
        except (OSError, ValueError, KeyError, csv.Error) as error:
            raise InputError(
                f"should be a table of {', '.join((*self.labels, *self.numbers))} ({error}); "
                "run `dli grid check` again, or remove it",
                file=folder / self.file,
            ) from None
        return columns if rows else None


VOLTAGES = Table("voltages.csv", ("bus",), ("before", "after", "v_min", "v_max"))
LOADINGS = Table("loadings.csv", ("branch", "from", "to"), ("before", "after", "max_loading"))
INVERTERS = Table(
    "inverters.csv", ("id", "bus"), ("p_before_mw", "q_before_mvar", "p_after_mw", "q_after_mvar")
)
