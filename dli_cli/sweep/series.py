"""Takes a sweep's runs one after another, and keeps its table up to date."""

import gc
import sys
import time
from contextlib import suppress

from dli.numerics.formatting import duration, number
from dli_cli import signals
from dli_cli.sweep.backends import Backend
from dli_cli.sweep.design import Design, Trial
from dli_cli.sweep.folder import REPORT, TABLE, SweepFolder
from dli_cli.sweep.report import write_report
from dli_cli.sweep.table import Outcome, to_csv


class Series:
    def __init__(self, design: Design, backend: Backend, folder: SweepFolder) -> None:
        self._design = design
        self._backend = backend
        self._folder = folder
        self._trials = design.trials
        self._ended: dict[int, Outcome] = {}
        for trial in self._trials:
            self._read(trial)

    @property
    def outcomes(self) -> list[Outcome]:
        return [self._ended[number] for number in sorted(self._ended)]

    def take(self, retry_failed: bool) -> bool:
        """Take the runs that have yet to end, and write the report. False if interrupted."""
        kept = {n for n, outcome in self._ended.items() if not (retry_failed and outcome.failed)}
        due = [trial for trial in self._trials if trial.number not in kept]
        earlier = f", {len(kept):,} of them done earlier" if kept else ""
        _say(f"{len(self._trials):,} runs in {self._folder.path}{earlier}")
        finished = False
        try:
            with suppress(KeyboardInterrupt):
                finished = self._take_all(due)
        finally:
            self._write_table()
        write_report(self._folder.path / REPORT, self._design, self.outcomes)
        return finished

    def _take_all(self, due: list[Trial]) -> bool:
        began = time.monotonic()
        for taken, trial in enumerate(due, 1):
            repeat = f", repeat {trial.repeat}" if self._design.repeats > 1 else ""
            _say(f"run {trial.number} of {len(self._trials)}: {trial.combination.label}{repeat}")
            outcome = self._take_one(trial)
            if outcome is None:
                return False
            left = (time.monotonic() - began) / taken * (len(due) - taken)
            _say(f"  {_told(outcome)}" + (f"; about {duration(left)} to go" if left > 5 else ""))
            self._write_table()
        return True

    def _take_one(self, trial: Trial) -> Outcome | None:
        # The last run's event loop has left them deferred.
        signals.interrupt()
        scenario = self._design.scenario_of(trial)
        self._ended.pop(trial.number, None)
        try:
            summary = self._backend.run(scenario, trial.assignments, self._folder.clear(trial))
        finally:
            # Each loop exempts all that exists from collection, the last run's garbage included.
            gc.unfreeze()
        gc.collect()
        if summary["status"] != "interrupted":
            self._ended[trial.number] = Outcome(trial, summary, self._folder.of_run(trial))
        return self._ended.get(trial.number)

    def _read(self, trial: Trial) -> None:
        if summary := self._folder.summary(trial):
            self._ended[trial.number] = Outcome(trial, summary, self._folder.of_run(trial))

    def _write_table(self) -> None:
        self._folder.write(TABLE, to_csv(self._design, self.outcomes))


def _told(outcome: Outcome) -> str:
    summary = outcome.summary
    if outcome.failed:
        return f"failed: {summary['reason']}"
    error = f"{outcome.error_column.replace('_', ' ')} {number(outcome.error)}"
    return f"{summary['status']}: {error}, {duration(summary['seconds'])} ({outcome.clock})"


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
