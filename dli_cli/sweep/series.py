"""Takes a sweep's runs, one after another or side by side, and keeps its table up to date."""

import sys
import time
from contextlib import suppress

from dli.errors import RunError, listing
from dli.numerics.formatting import duration
from dli.record.wording import with_warnings
from dli_cli.sweep.backends import Backend
from dli_cli.sweep.design import Design, Trial
from dli_cli.sweep.folder import REPORT, TABLE, WORKERS, SweepFolder
from dli_cli.sweep.pools import Pool
from dli_cli.sweep.report import write_report
from dli_cli.sweep.table import Outcome, to_csv
from dli_cli.sweep.work_queue import Runner, WorkQueue

_POLL_SECONDS = 0.25


class Series:
    def __init__(
        self, design: Design, backend: Backend, folder: SweepFolder, pool: Pool | None = None
    ) -> None:
        """Without a `pool`, this process takes the runs itself."""
        self._design = design
        self._runner = Runner(design, backend, folder)
        self._pool = pool
        self._queue = WorkQueue(folder.path / WORKERS)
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
                finished = self._spread(self._pool, due) if self._pool else self._take_all(due)
        finally:
            self._write_table()
        write_report(self._folder.path / REPORT, self._design, self.outcomes)
        return finished

    def _take_all(self, due: list[Trial]) -> bool:
        began = time.monotonic()
        for taken, trial in enumerate(due, 1):
            _say(self._title(trial))
            outcome = self._take_one(trial)
            if outcome is None:
                return False
            left = (time.monotonic() - began) / taken * (len(due) - taken)
            _say(f"  {_told(outcome)}" + (f"; about {duration(left)} to go" if left > 5 else ""))
            self._write_table()
        return True

    def _spread(self, pool: Pool, due: list[Trial]) -> bool:
        """Start workers again for as long as they bring runs to an end."""
        try:
            if pool.busy(self._queue):
                _say("waiting for the job that an earlier command has left at work")
                due = self._follow(pool, due)
            for trial in due:
                self._ended.pop(trial.number, None)
                self._folder.clear(trial)
            while due:
                self._queue.fill(self._runner, due)
                _say(pool.start(self._queue, len(due)))
                left = self._follow(pool, due)
                if len(left) == len(due):
                    raise RunError(
                        f"the workers stopped before run {listing(str(t.number) for t in left)} "
                        f"had ended; {self._queue.last_words(left[0])}"
                    )
                due = left
        finally:
            pool.stop(self._queue)
        self._queue.remove()
        return True

    def _follow(self, pool: Pool, due: list[Trial]) -> list[Trial]:
        """Report the runs as they end, until no worker is left. Returns those that did not end."""
        waiting = {trial.number: trial for trial in due if trial.number not in self._ended}
        ended: set[int] = set()
        busy = True
        while busy:
            time.sleep(_POLL_SECONDS)
            # Asked first, so that the last look finds all that the workers have written.
            busy, before = pool.busy(self._queue), len(ended)
            for trial in (
                waiting[n] for n in sorted(self._queue.claimed() & waiting.keys() - ended)
            ):
                if outcome := self._read(trial):
                    ended.add(trial.number)
                    _say(f"{self._title(trial)}\n  {_told(outcome)}")
            if len(ended) > before:
                self._write_table()
        return [trial for trial in due if trial.number not in ended]

    def _title(self, trial: Trial) -> str:
        repeat = f", repeat {trial.repeat}" if self._design.repeats > 1 else ""
        return f"run {trial.number} of {len(self._trials)}: {trial.combination.label}{repeat}"

    def _take_one(self, trial: Trial) -> Outcome | None:
        self._ended.pop(trial.number, None)
        summary = self._runner.take(trial)
        if summary["status"] != "interrupted":
            self._ended[trial.number] = Outcome(trial, summary, self._folder.of_run(trial))
        return self._ended.get(trial.number)

    def _read(self, trial: Trial) -> Outcome | None:
        if summary := self._folder.summary(trial):
            self._ended[trial.number] = Outcome(trial, summary, self._folder.of_run(trial))
        return self._ended.get(trial.number)

    def _write_table(self) -> None:
        self._folder.write(TABLE, to_csv(self._design, self.outcomes))


def _told(outcome: Outcome) -> str:
    summary = outcome.summary
    if outcome.failed:
        return f"failed: {summary['reason']}"
    error = f"replica error {outcome.shown_error(outcome.error)}"
    text = f"{summary['status']}: {error}, {duration(summary['seconds'])} ({outcome.clock})"
    return with_warnings(text, summary.get("warnings", []))


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
