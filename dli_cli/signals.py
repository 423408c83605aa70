"""What Ctrl-C and SIGTERM do, from the start of a command to the end of its process.

An event loop's own handlers won't do. Closing the loop brings the defaults back, and a signal then
kills a process that has only its files to close and its status to give.
"""

import atexit
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_NUMBERS = (signal.SIGINT, signal.SIGTERM)
_received = False


def take_over() -> None:
    """Call this once, first of all. It begins with `interrupt`."""
    for number in _NUMBERS:
        # Python drops its handlers before it frees the modules, which is slow. This runs last.
        atexit.register(signal.signal, number, signal.SIG_IGN)
    os.register_at_fork(after_in_child=_hand_back)
    interrupt()


def interrupt() -> None:
    """From now on a signal raises KeyboardInterrupt. So does one that has come already."""

    def raise_it() -> None:
        raise KeyboardInterrupt

    _answer_with(raise_it)


def defer() -> None:
    """From now on a signal is only remembered."""
    _answer_with(lambda: None)


@contextmanager
def calling(stop: Callable[[], object]) -> Iterator[None]:
    """Within this a signal calls `stop` on the running loop, and after it is deferred."""
    import asyncio  # here, since every command loads this module and most need no loop

    loop = asyncio.get_running_loop()
    _answer_with(lambda: loop.call_soon_threadsafe(stop))
    try:
        yield
    finally:
        defer()


def keep_status(status: int) -> None:
    """The command is over. A signal now cuts short the wait for a user's threads and processes."""

    def leave(*_: object) -> None:
        with suppress(OSError, RuntimeError, ValueError):
            sys.stdout.flush()
        os._exit(status)

    for number in _NUMBERS:
        signal.signal(number, leave)


def _hand_back() -> None:
    """A user's code may fork workers, and end them by a signal."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _answer_with(answer: Callable[[], object]) -> None:
    def handle(*_: object) -> None:
        global _received
        _received = True
        answer()

    for number in _NUMBERS:
        signal.signal(number, handle)
    if _received:
        answer()
