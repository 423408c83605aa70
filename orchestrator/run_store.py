"""The run's folder as the orchestrator keeps it: begun afresh, or taken up after a stop."""

import fcntl
import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dli.certificate.plan import Plan
from dli.errors import InputError, RunError
from dli.record import files
from dli.record.ledger import Ledger
from dli.record.run import describe_run
from dli.record.totals import Row
from dli.record.writer import RunWriter, begin_folder
from dli.runtime.snapshots import SnapshotFiles
from dli.scenario import Scenario
from orchestrator.checkpoint import Checkpoint

# The settings that decide a run's numbers. The others may change when it is resumed.
_FIXED = ("method", "alpha", "rounds", "steps", "eta", "substitute_own", "telemetry", "reach")


class RunStore:
    """Holds the folder's lock from when it is made until `finish`."""

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        out: Path | None,
        facts: Mapping[str, object],
        resume: bool,
    ) -> None:
        """`facts` go into the run.json of a new run."""
        self.checkpoint = Checkpoint(Ledger(scenario, plan))
        resuming = resume and out is not None and (out / files.RUN).is_file()
        self.folder = out if out and resuming else files.new_folder(out, scenario.name)
        self._slots = SnapshotFiles(self.folder / files.CHECKPOINT, 2)
        if not resuming:
            identity = {"run": secrets.token_hex(8), "mode": "network"} | _identity(scenario, plan)
            begin_folder(self.folder, self.checkpoint.ledger, {**identity, **facts})
        try:
            self._lock = (self.folder / files.RUN).open("r+")
        except OSError as error:
            raise InputError(f"cannot be written ({error.strerror})", file=self.folder) from None
        try:
            self.run = self._take_up(scenario, plan)
        except InputError:
            self._lock.close()
            raise
        self._writer: RunWriter | None = None

    def _take_up(self, scenario: Scenario, plan: Plan) -> str:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("another orchestrator is using it", file=self.folder) from None
        description = describe_run(self.folder)
        if description["mode"] != "network":
            raise InputError(
                "holds a simulation, which can't be resumed; name a new folder", file=self.folder
            )
        if "solver" not in description["settings"]:
            # The first two releases had one solver for each problem.
            released = {
                "solver": "".join(scenario.problem.solvers[-1:]),
                "sums": False,
                "iterations": 0,
            }
            description["settings"] |= released
            later = {"sample_seconds": 0.0, "masked": False, "gathers": False}
            description.get("schedule", {}).get("settings", {}).update(released | later)
        for section, values in _identity(scenario, plan).items():
            for key, value in values.items():
                if description[section].get(key) != value:
                    raise InputError(
                        f"holds a run with a different {key}; resume it with its own scenario, "
                        "or name a new folder",
                        file=self.folder,
                    )
        collator = self.checkpoint.ledger.collator
        schedule = asdict(collator.schedule) if collator else None
        if description.get("schedule") != schedule:
            raise InputError(
                "holds a run with a different barrier, or an asynchronous run with other settings; "
                "resume it with its own scenario, or name a new folder",
                file=self.folder,
            )
        if not self.roll_back() and _has_rows(self.folder / files.STEPS):
            raise InputError(
                "its checkpoint is gone or damaged, so the run can be read but not resumed; "
                "name a new folder",
                file=self.folder,
            )
        return str(description["run"])

    def finished_summary(self) -> dict[str, Any] | None:
        """The summary, if the run has already ended well."""
        with suppress(OSError, ValueError):
            summary: dict[str, Any] = json.loads((self.folder / files.SUMMARY).read_bytes())
            if summary["status"] in files.DONE:
                return summary | {"folder": str(self.folder)}
        return None

    def open(self) -> None:
        self._writer = RunWriter(self.folder, self.checkpoint.ledger, "network")

    def append(self, row: Row) -> None:
        assert self._writer
        with self._writing():
            self._writer.append(row)

    def persist(self, row: Row | None) -> None:
        assert self._writer
        with self._writing():
            if row:
                self._writer.append(row)
            else:
                self._writer.flush()
            try:
                self._slots.write(self.checkpoint.snapshot())
            except OSError as error:
                # The next try goes to the same file, since the other holds the last whole one.
                self.checkpoint.number -= 1
                step = row.step if row else self.checkpoint.ledger.totals.steps
                raise self._writer.failure(error, step) from error

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """If the disk refuses, a run under a barrier gets RunError. An asynchronous run goes on."""
        assert self._writer
        ledger = self.checkpoint.ledger
        try:
            yield
        except RunError as error:
            if not ledger.collator:
                raise
            if isinstance(cause := error.__cause__, OSError):
                fault = f"cannot write to {self.folder}: {cause.strerror}"
                ledger.collator.timing.note_disk_fault(None, fault)
        if ledger.collator:
            written = self._writer.steps_written
            ledger.collator.unwritten_from = written if written < ledger.totals.steps else None

    def roll_back(self) -> bool:
        """Return to the last checkpoint, if there is one."""
        snapshot = self._slots.latest()
        if snapshot:
            self.checkpoint.restore(snapshot)
        return snapshot is not None

    def finish(self, status: str, reason: str) -> dict[str, Any]:
        assert self._writer
        return self._writer.finish(status, reason)

    def close(self) -> None:
        self._slots.close()
        self._lock.close()


def as_begun(scenario: Scenario, folder: Path) -> Scenario:
    """With the solver of the run in `folder`, since `auto` may choose another in a later dli."""
    try:
        stored = json.loads((folder / files.RUN).read_bytes())["settings"]
        begun = scenario.with_solver(stored)
    except (OSError, ValueError, LookupError, AttributeError, TypeError):
        # Taking the run up says what is wrong with the folder.
        return scenario
    return begun if scenario.spec.control.solver in ("auto", begun.choice.name) else scenario


def began_with_exact_spectrum(folder: Path) -> bool:
    """Such a run needs it again to find the same settings. The first release knew no other."""
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((folder / files.PLAN).read_bytes()).get("spectrum_exact", True))
    return False


def _identity(scenario: Scenario, plan: Plan) -> dict[str, dict[str, Any]]:
    settings = {key: getattr(plan.settings, key) for key in _FIXED} | plan.settings.of_solver
    return {"fingerprint": scenario.fingerprint, "settings": settings}


def _has_rows(table: Path) -> bool:
    with suppress(FileNotFoundError), table.open("rb") as lines:
        return bool(lines.readline() and lines.readline())
    return False
