"""A progress bar on a terminal, and plain lines anywhere else. All on standard error."""

import sys
import time
from typing import TYPE_CHECKING, Self

from dli.numerics.formatting import at_most

if TYPE_CHECKING:
    from dli.record.totals import Row

_REFRESH_SECONDS = 0.1


class StepProgress:
    def __init__(self, name: str, steps: int | None, done: int = 0, shown: bool = True) -> None:
        self._bar = None
        self._shown_at = 0.0
        if shown and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn() if steps else progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[note]}", markup=False),
                console=Console(stderr=True),
                transient=True,
                refresh_per_second=4,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(name, total=steps, completed=done, note="starting")

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def step(self, row: "Row") -> None:
        if self._bar and time.monotonic() - self._shown_at > _REFRESH_SECONDS:
            self._shown_at = time.monotonic()
            note = (
                "" if row.error_bound is None else f"replica error ≤ {at_most(row.error_bound, 3)}"
            )
            if row.residual is not None:
                note = f"residual {row.residual:.2e}"
            elif row.error is not None:
                note = f"replica error {row.error:.2e}"
            self._bar.update(self._task, completed=row.step + 1, note=note)

    def say(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)
