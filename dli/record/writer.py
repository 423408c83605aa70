"""Writes a run's folder as the run goes."""

import platform
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import dli
from dli.errors import InputError, RunError
from dli.numerics.arrays import Matrix, Vector
from dli.record import files
from dli.record.collator import HELD_BYTES
from dli.record.ledger import Ledger
from dli.record.loads import FOLLOWED_LIMITS, MOST_LIMITS
from dli.record.series import Journal, Measurements, Readings, StepTable, Trajectory
from dli.record.totals import Row

# Held back from the start, so that a full disk still has room for the summary that says so.
_RESERVE = ".reserve"
_RESERVE_BYTES = 2**19
# What a row takes in memory, apart from its vectors.
_ROW_BYTES = 2**10


def begin_folder(
    folder: Path, ledger: Ledger, facts: Mapping[str, object], with_inputs: bool = True
) -> None:
    """Write what is known before the first step. `facts` join those in run.json."""
    scenario = ledger.scenario
    description = {
        "format": files.FORMAT,
        "name": scenario.name,
        "ids": scenario.ids,
        "sizes": scenario.problem.partition.sizes,
        "edges": scenario.graph.edges,
        "problem": scenario.problem_spec.kind,
        "versions": {
            "dli": dli.__version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "platform": f"{platform.system()} {platform.machine()}",
        },
        **facts,
    }
    if scenario.graph.arcs:
        description["arcs"] = sorted(scenario.graph.arcs)
    if scenario.spec.labels:
        description["labels"] = scenario.spec.labels.model_dump()
    if ledger.collator:
        description["schedule"] = asdict(ledger.collator.schedule)
    try:
        files.replace(folder / files.RUN, files.to_json(description, indent=None))
        files.replace(folder / files.PLAN, files.to_json(ledger.plan.to_dict()))
        if with_inputs:
            scenario.save_known_files(folder)
    except OSError as error:
        raise InputError(
            f"cannot be written ({error.strerror}); name another folder", file=folder, key="--out"
        ) from None


class RunWriter:
    """Goes on from the steps that `ledger` has counted.

    Rows that the disk refuses wait in memory for the next call, up to `HELD_BYTES`. Beyond that
    the files end, so they never have a hole.
    """

    def __init__(self, folder: Path, ledger: Ledger, mode: str) -> None:
        self.folder = folder
        self._ledger = ledger
        self._mode = mode
        settings, scenario = ledger.settings, ledger.scenario
        self._trajectory = self._journal = None
        self._loads: Trajectory | None = None
        self._waiting: deque[tuple[Row, Vector | None, Mapping[int, Vector], Matrix | None]]
        self._waiting = deque()
        self.steps_written = ledger.totals.steps
        self._final_is_written = False
        # That of a run that was stopped holds only until the next step.
        self._final_is_old = ledger.totals.steps > 0
        try:
            (folder / files.SUMMARY).unlink(missing_ok=True)
            self._table = StepTable(folder, ledger.totals.steps, endless=settings.steps is None)
            if ledger.collator:
                self._journal = Journal(folder, ledger.collator)
            self._measurements = Measurements(
                folder, len(scenario.ids), settings.steps, alike=bool(scenario.devices)
            )
            if settings.telemetry == "full" or (mode == "simulated" and not scenario.asynchronous):
                self._trajectory = Trajectory(
                    folder / files.TRAJECTORY, scenario.dimension, settings.steps
                )
                if not ledger.totals.steps:
                    self._trajectory.append(0, scenario.problem.start)
        except OSError as error:
            raise self.failure(error, ledger.totals.steps) from None
        with suppress(OSError):
            (folder / _RESERVE).write_bytes(bytes(_RESERVE_BYTES))

    def append(self, row: Row) -> None:
        """Raises RunError."""
        u, measured, waiting = self._ledger.u, self._ledger.measured, self._waiting
        if row.step == self.steps_written + len(waiting):
            vectors = (*measured.values(), *([] if u is None else [u])) if waiting else ()
            if len(waiting) * (_ROW_BYTES + sum(each.nbytes for each in vectors)) < HELD_BYTES:
                acts = self._ledger.verdict.acts
                loads = self._ledger.loads(FOLLOWED_LIMITS) if acts else None
                waiting.append((row, u, measured, loads))
        self.flush()

    def flush(self) -> None:
        """Write all that waits. Raises RunError unless the files then hold every step."""
        try:
            if self._journal:
                self._journal.write()
            while self._waiting:
                self._write_row(*self._waiting[0])
                self._waiting.popleft()
                self.steps_written += 1
        except OSError as error:
            raise self.failure(error, self.steps_written) from error
        if self.steps_written < self._ledger.totals.steps:
            raise RunError(f"the disk was full for too long to keep the steps for {self.folder}")
        if self._ledger.finished and not self._final_is_written:
            try:
                self._write_final()
            except OSError as error:
                raise self.failure(error, self.steps_written - 1) from error

    def _write_row(
        self, row: Row, u: Vector | None, measured: Mapping[int, Vector], loads: Matrix | None
    ) -> None:
        if self._final_is_old:
            (self.folder / files.FINAL).unlink(missing_ok=True)
            self._final_is_old = False
        if self._trajectory and self._ledger.first_input is not None and not row.step:
            self._trajectory.append(0, self._ledger.first_input)
        if self._trajectory and u is not None:
            self._trajectory.append(row.step + 1, u)
        if loads is not None:
            path, steps = self.folder / files.LOADS, self._ledger.settings.steps
            self._loads = self._loads or Trajectory(path, loads.size, steps)
            self._loads.append(row.step + 1, loads.ravel())
        if measured:
            self._measurements.append(row.step, measured)
            if self._ledger.scenario.devices and not self._ledger.collator:
                Readings(self.folder).append(row.step, measured)
        self._table.append(row)

    def failure(self, error: OSError, step: int) -> RunError:
        return RunError(f"cannot write to {self.folder} at step {step}: {error.strerror}")

    def finish(self, status: str, reason: str) -> dict[str, Any]:
        """Write the summary and the totals, as far as the disk allows. Returns the summary."""
        with suppress(OSError):
            if self._journal:
                self._journal.write()
        with suppress(OSError):
            self._table.close()
            self._measurements.close()
            for series in (self._journal, self._trajectory, self._loads):
                if series:
                    series.close()
            (self.folder / _RESERVE).unlink()
        summary = {
            "format": files.FORMAT,
            **self._ledger.summary(status, reason),
            "mode": self._mode,
            "folder": str(self.folder),
        }

        def write_totals() -> None:
            if not self._final_is_written:
                self._write_final()
            self._write_usage()
            if disproof := self._ledger.totals.convergence.disproof:
                self._withdraw_certificate(disproof)

        def write_summary() -> None:
            files.replace(self.folder / files.SUMMARY, files.to_json(summary))

        for write in (write_totals, write_summary):
            try:
                write()
            except OSError as error:
                if summary["status"] != "failed":
                    failure = self.failure(error, self._ledger.totals.steps)
                    summary |= {"status": "failed", "reason": str(failure)}
        return summary

    def _write_final(self) -> None:
        # A checkpoint holds u but not the replicas.
        u, arrays = self._ledger.u, self._ledger.final_arrays()
        if u is not None and (arrays or not (self.folder / files.FINAL).exists()):
            if (loads := self._ledger.loads(MOST_LIMITS)) is not None:
                arrays["loads"] = loads
            with files.replacing(self.folder / files.FINAL) as file:
                np.savez(file, u=u, **arrays)
        self._final_is_written = True

    def _withdraw_certificate(self, disproof: str) -> None:
        plan = self._ledger.plan.to_dict()
        for statement in plan["statements"]:
            # The other statements do not rest on the problem's constants.
            if statement["topic"] in ("gain", "convergence"):
                statement |= {"certified": False, "text": f"Withdrawn: {disproof}."}
        files.replace(self.folder / files.PLAN, files.to_json(plan))

    def _write_usage(self) -> None:
        usage, ids = self._ledger.usage, self._ledger.scenario.ids
        agents = zip(ids, self._ledger.errors.tolist(), *usage.seconds.T.tolist(), strict=True)
        header = ("agent", "error", "compute_seconds", "neighbour_seconds", "barrier_seconds")
        files.replace(self.folder / files.AGENTS, files.to_csv(header, agents))
        totals = zip(usage.arcs, usage.sent_bytes, usage.round_trip_seconds.tolist(), strict=True)
        edges = ((ids[a], ids[b], round(sent), trip) for (a, b), sent, trip in totals)
        header_ = ("src", "dst", "bytes_sent", "round_trip_seconds")
        files.replace(self.folder / files.EDGES, files.to_csv(header_, edges))
