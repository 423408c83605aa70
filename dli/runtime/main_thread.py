"""A user's code runs on the main thread, while the event loop goes on beside it."""

import asyncio
import queue
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
_Job: TypeAlias = tuple[Callable[[], Any], Callable[[Any], None], asyncio.AbstractEventLoop]


class MainThread:
    """Runs one job at a time for an event loop on another thread.

    Database connections, signal handlers and many solvers work only on the thread that made them,
    which is the one that loaded the scenario. The loop stays free to send heartbeats.
    """

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self.busy = False

    def submit(self, job: Callable[[], T], done: Callable[[T | BaseException], None]) -> None:
        """`done` gets the job's result or exception, on the loop. It replaces a waiting job."""
        self._replace_waiting((job, done, asyncio.get_running_loop()))

    def close(self) -> None:
        """Makes `serve` return, once it has finished the job in hand."""
        self._replace_waiting(None)

    def serve(self) -> None:
        while entry := self._jobs.get():
            job, done, loop = entry
            outcome = outcome_of(self._marked_busy, job)
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(done, outcome)
            del entry, job, done, outcome

    def _marked_busy(self, job: Callable[[], T]) -> T:
        try:
            self.busy = True
            return job()
        finally:
            self.busy = False

    def _replace_waiting(self, entry: _Job | None) -> None:
        with suppress(queue.Empty):
            self._jobs.get_nowait()
        self._jobs.put(entry)


def outcome_of(job: Callable[..., T], *arguments: object) -> T | BaseException:
    """The job's result, or whatever it raised."""
    try:
        return job(*arguments)
    except BaseException as error:
        return error
