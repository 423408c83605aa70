"""The processes that take a sweep's runs side by side: on this machine, or as a Slurm job array."""

import hashlib
import os
import shlex
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from dli.errors import InputError, RunError
from dli_cli.sweep.work_queue import WorkQueue

_EXIT_SECONDS = 5.0
# Sites ask that their controller is not polled more often.
_SQUEUE_SECONDS = 30.0
# A busy controller can fail to answer for a while.
_SQUEUE_TRIES = 10


class Pool(Protocol):
    def start(self, queue: WorkQueue, runs: int) -> str:
        """Start workers for that many runs, and return a line that says so."""

    def busy(self, queue: WorkQueue) -> bool:
        """Whether any worker of this queue is left, whichever command started it."""

    def stop(self, queue: WorkQueue) -> None: ...


@dataclass
class LocalPool:
    """Its workers stop when this process is gone, however it went."""

    jobs: int
    _workers: list["subprocess.Popen[bytes]"] = field(default_factory=list)

    def start(self, queue: WorkQueue, runs: int) -> str:
        self.stop(queue)
        for number in range(min(self.jobs, runs)):
            with queue.log_of(number).open("wb") as log:
                command = [*queue.command(), str(number), "--lifeline"]
                self._workers.append(
                    subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
                )
        return f"{len(self._workers):,} at a time"

    def busy(self, queue: WorkQueue) -> bool:
        return any(worker.poll() is None for worker in self._workers)

    def stop(self, queue: WorkQueue) -> None:
        deadline = time.monotonic() + _EXIT_SECONDS
        for worker in self._workers:
            assert worker.stdin
            worker.stdin.close()
        while self._workers:
            worker = self._workers.pop()
            with suppress(subprocess.TimeoutExpired):
                worker.wait(deadline - time.monotonic())
            worker.kill()
            worker.wait()


@dataclass
class SlurmPool:
    """Its job is named for the folder, so a later command finds one that is still at work."""

    jobs: int
    cores_each: int
    # For sbatch, after our own.
    options: Sequence[str]
    _ask_at: float = 0.0
    _pause_seconds: float = 0.5
    _unanswered: int = 0

    def start(self, queue: WorkQueue, runs: int) -> str:
        jobs = min(self.jobs, runs)
        script = f'#!/bin/sh\nexec {shlex.join(queue.command())} "$SLURM_ARRAY_TASK_ID"\n'
        log = str(queue.path.absolute()).replace("%", "%%") + f"/{queue.log_of('%a').name}"
        defaults = ["--ntasks=1", f"--cpus-per-task={self.cores_each}", "--export=ALL"]
        fixed = [f"--job-name={_name(queue)}", f"--array=0-{jobs - 1}", f"--chdir={Path.cwd()}"]
        fixed += [f"--output={log}", "--open-mode=append", "--parsable"]
        done = _call(["sbatch", *defaults, *self.options, *fixed], script)
        if done.returncode:
            raise InputError(f"Slurm refused the job: {_complaint(done)}", key="--slurm")
        self._ask_at, self._pause_seconds = 0.0, 0.5
        return f"Slurm job {done.stdout.strip()}, up to {jobs:,} at a time"

    def busy(self, queue: WorkQueue) -> bool:
        if time.monotonic() < self._ask_at:
            return True
        done = _call(["squeue", "--noheader", "--all", "--format=%i", *_ours(queue)])
        self._unanswered = self._unanswered + 1 if done.returncode else 0
        if self._unanswered >= _SQUEUE_TRIES:
            raise RunError(f"Slurm does not answer: {_complaint(done)}")
        if not (done.returncode or done.stdout.strip()):
            return False
        self._ask_at = time.monotonic() + self._pause_seconds
        self._pause_seconds = min(1.3 * self._pause_seconds, _SQUEUE_SECONDS)
        return True

    def stop(self, queue: WorkQueue) -> None:
        _call(["scancel", *_ours(queue)])


def _name(queue: WorkQueue) -> str:
    return f"dli-sweep-{hashlib.sha256(bytes(queue.path.resolve())).hexdigest()[:12]}"


def _ours(queue: WorkQueue) -> list[str]:
    return [f"--name={_name(queue)}", f"--user={os.getuid()}"]


def _call(command: Sequence[str], text: str = "") -> "subprocess.CompletedProcess[str]":
    # A user's defaults for these two, such as SQUEUE_STATES, would hide our job or add others.
    hidden = ("SQUEUE_", "SCANCEL_")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}
    try:
        return subprocess.run(command, input=text, capture_output=True, text=True, env=variables)
    except OSError as error:
        raise InputError(
            f"cannot run {command[0]} ({error.strerror}); use the cluster's login node",
            key="--slurm",
        ) from None


def _complaint(done: "subprocess.CompletedProcess[str]") -> str:
    return "; ".join(done.stderr.strip().splitlines()) or f"exit status {done.returncode}"
