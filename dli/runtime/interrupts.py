"""Ctrl-C and SIGTERM, held back while a step is recorded."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Self


class Interrupts:
    """Puts off their installed handlers while `held`, so that none can tear a record.

    It begins held. The handlers are wrapped once per run, so holding costs a step no system call.
    """

    def __init__(self) -> None:
        self.held = False
        self._handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._waiting: list[tuple[int, FrameType | None]] = []

    def __enter__(self) -> Self:
        # Handlers run in the main thread alone, so any other has none to fear.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        self.held = True
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.release()
        finally:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._receive:
                    signal.signal(number, handler)

    def release(self) -> None:
        self.held = False
        while self._waiting:
            self._receive(*self._waiting.pop(0))

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.held:
            self._waiting.append((number, frame))
        else:
            self._handlers[number](number, frame)
