"""The runs that several workers share, as files in a folder that all of them can reach."""

import gc
import pickle
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dli.errors import RunError
from dli_cli import signals
from dli_cli.sweep.backends import Backend
from dli_cli.sweep.design import Design, Trial
from dli_cli.sweep.folder import SweepFolder

_ORDERS, _CLAIMS = "orders.pickle", "claims"


@dataclass(frozen=True)
class Runner:
    """All that a process needs to take any run of one sweep."""

    design: Design
    backend: Backend
    folder: SweepFolder

    def take(self, trial: Trial) -> dict[str, Any]:
        """Run it from its start, and return the summary."""
        # The last run's event loop has left them deferred.
        signals.interrupt()
        scenario = self.design.scenario_of(trial)
        try:
            summary = self.backend.run(scenario, trial.assignments, self.folder.clear(trial))
        finally:
            # Each loop exempts all that exists from collection, the last run's garbage included.
            gc.unfreeze()
        gc.collect()
        return summary


@dataclass(frozen=True)
class WorkQueue:
    """A worker claims a run by making a link, which only one can do, even on NFS."""

    path: Path

    def fill(self, runner: Runner, trials: Sequence[Trial]) -> None:
        """Call this only while no worker is at work."""
        self.remove()
        try:
            (self.path / _CLAIMS).mkdir(parents=True)
            (self.path / _ORDERS).write_bytes(pickle.dumps((runner, trials)))
        except OSError as error:
            raise RunError(f"cannot write to {self.path}: {error.strerror}") from None

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def command(self) -> list[str]:
        """Starts a worker, once its number is added."""
        return [sys.executable, "-P", "-m", "dli_cli.sweep.worker", str(self.path.absolute())]

    def log_of(self, worker: object) -> Path:
        return self.path / f"worker-{worker}.log"

    def claimed(self) -> set[int]:
        """The numbers of the runs that have been begun."""
        return {int(claim.name) for claim in (self.path / _CLAIMS).glob("[0-9]*")}

    def last_words(self, trial: Trial) -> str:
        """Where to read why this run did not end, with the last line there."""
        claim = self._claim_of(trial)
        log = self.log_of(claim.readlink() if claim.is_symlink() else 0)
        with suppress(OSError, IndexError):
            return f"{log} ends with: {log.read_text(errors='replace').splitlines()[-1]}"
        return f"nothing is in {log}; check that every node can reach this folder"

    def work(self, worker: str) -> None:
        """Take runs until none is left. A worker that was requeued takes up its own again."""
        runner, trials = pickle.loads((self.path / _ORDERS).read_bytes())
        for trial in trials:
            claim = self._claim_of(trial)
            with suppress(FileExistsError):
                claim.symlink_to(worker)
            if str(claim.readlink()) == worker and not runner.folder.summary(trial):
                print(f"run {trial.number}: {trial.combination.label}", file=sys.stderr, flush=True)
                if runner.take(trial)["status"] == "interrupted":
                    raise KeyboardInterrupt

    def _claim_of(self, trial: Trial) -> Path:
        return self.path / _CLAIMS / str(trial.number)
