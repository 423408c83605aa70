"""One agent's device, on a thread of its own, so that nothing else waits for it."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import TypeAlias

import numpy as np

from dli.errors import describe
from dli.numerics.arrays import Vector
from dli.plants.devices import Device
from dli.problems.readings import NO_ANSWER

# A device may refuse a new connection until its old one has timed out, so retries are slow.
_RETRY_SECONDS = 1.0

_Job: TypeAlias = tuple[Future[Vector], Callable[[], Vector]]


class Port:
    """Jobs are done in order. A fault is told once, and so is its end."""

    def __init__(self, open_: Callable[[], Device], say: Callable[[str], None]) -> None:
        self._open, self._say = open_, say
        self._device: Device | None = None
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._last: Future[Vector] | None = None
        self._retry_at, self._size = 0.0, 0
        self._fault = ""
        threading.Thread(target=self._work, name="dli device", daemon=True).start()

    @property
    def is_free(self) -> bool:
        return (self._last is None or self._last.done()) and time.monotonic() >= self._retry_at

    def exchange(self, decision: Vector | None) -> "asyncio.Future[Vector]":
        """Write the decision, if any, and then read. Gives `NO_ANSWER` if either fails."""
        return self._submit(lambda: self._exchange(decision))

    def rest(self, fallback: Vector | None) -> "asyncio.Future[Vector]":
        """Write the fallback, if any, with a second try. Then close the device."""

        def job() -> Vector:
            for _ in range(0 if fallback is None else 2):
                if self._exchange(fallback, reads=False) is not NO_ANSWER:
                    break
            device, self._device = self._device, None
            with suppress(Exception):
                getattr(device, "close", list)()
            return np.empty(0)

        return self._submit(job)

    def close(self) -> None:
        self._jobs.put(None)

    def _submit(self, job: Callable[[], Vector]) -> "asyncio.Future[Vector]":
        self._last = Future()
        # From here on it cannot be cancelled.
        self._last.set_running_or_notify_cancel()
        self._jobs.put((self._last, job))
        return asyncio.wrap_future(self._last)

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            future.set_result(job())

    def _exchange(self, decision: Vector | None, reads: bool = True) -> Vector:
        try:
            self._device = self._open() if self._device is None else self._device
            if decision is not None:
                self._device.write(decision.copy())
            measured = self._checked(self._device.read()) if reads else np.empty(0)
        except BaseException as error:
            fault, self._retry_at = describe(error), time.monotonic() + _RETRY_SECONDS
            if fault != self._fault:
                self._say(f"warning: its device failed, and is tried again: {fault}")
            self._fault = fault
            return NO_ANSWER
        if self._fault:
            self._say("its device answers again")
        self._fault = ""
        return measured

    def _checked(self, given: object) -> Vector:
        measured = np.array(() if given is None else given, np.float64).ravel()
        self._size = self._size or len(measured)
        if len(measured) != self._size:
            raise ValueError(f"read() gave {len(measured)} values, and earlier {self._size}")
        # Infinities are marks, and are as unreadable as NaN.
        return np.where(np.isinf(measured), np.nan, measured)
