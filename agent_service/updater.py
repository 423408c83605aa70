"""Runs a step's update. A user's code runs on a thread, so that heartbeats go on meanwhile."""

import asyncio
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

from dli.kernel import Group, State
from dli.numerics.arrays import Matrix

Outcome: TypeAlias = tuple[State, Matrix] | BaseException


def update(group: Group) -> Outcome:
    try:
        return group.finish()
    except BaseException as error:  # or the thread would die, and the run wait for it for ever
        return error


class UpdateThread:
    """One update at a time. A daemon, unlike an executor's threads: a step that never returns
    must not keep the process from exiting."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[tuple[Group, Callable[[Group, Outcome], None]]]
        self._jobs = queue.SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, group: Group, done: Callable[[Group, Outcome], None]) -> None:
        """`done` is called on the loop. An update that has not begun is void by now."""
        with suppress(queue.Empty):
            self._jobs.get_nowait()
        self._jobs.put((group, done))

    def _work(self) -> None:
        while True:
            group, done = self._jobs.get()
            outcome = update(group)
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(done, group, outcome)
            del group, outcome
