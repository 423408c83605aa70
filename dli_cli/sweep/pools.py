"""The processes that take a sweep's runs side by side: on this machine, or as a Slurm job array."""

import hashlib
import os
import re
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
# In the queue's folder: the cluster that sbatch chose, if it was given any.
_CLUSTER = "cluster"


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
    _cluster: str = ""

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
        job, _, cluster = done.stdout.strip().partition(";")
        if cluster:
            self._cluster = cluster
            # Without the file, only this command can find the job.
            with suppress(OSError):
                (queue.path / _CLUSTER).write_text(cluster, encoding="utf-8")
            job += f" on {cluster}"
        return f"Slurm job {job}, up to {jobs:,} at a time"

    def busy(self, queue: WorkQueue) -> bool:
        if time.monotonic() < self._ask_at:
            return True
        done = _call(["squeue", "--noheader", "--all", "--format=%i", *self._ours(queue)])
        self._unanswered = self._unanswered + 1 if done.returncode else 0
        if self._unanswered >= _SQUEUE_TRIES:
            raise RunError(f"Slurm does not answer: {_complaint(done)}")
        # For another cluster, squeue prints its name even where it has no job.
        if not (done.returncode or re.search(r"^\s*\d", done.stdout, re.MULTILINE)):
            return False
        self._ask_at = time.monotonic() + self._pause_seconds
        self._pause_seconds = min(1.3 * self._pause_seconds, _SQUEUE_SECONDS)
        return True

    def stop(self, queue: WorkQueue) -> None:
        _call(["scancel", *self._ours(queue)])

    def _ours(self, queue: WorkQueue) -> list[str]:
        """The options that select this queue's job."""
        with suppress(OSError):
            self._cluster = self._cluster or (queue.path / _CLUSTER).read_text(encoding="utf-8")
        where = [f"--clusters={self._cluster}"] if self._cluster else []
        return [f"--name={_name(queue)}", f"--user={os.getuid()}", *where]


def _name(queue: WorkQueue) -> str:
    return f"dli-sweep-{hashlib.sha256(bytes(queue.path.resolve())).hexdigest()[:12]}"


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
