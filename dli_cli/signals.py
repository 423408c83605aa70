"""What Ctrl-C, Ctrl-Z and SIGTERM do, from the start of a command to the end of its process.

An event loop's own handlers won't do. Closing the loop brings the defaults back, and a signal then
kills a process that has only its files to close and its status to give.
"""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_NUMBERS = (signal.SIGINT, signal.SIGTERM)
_received = False
# The read end of a pipe that gets the number of each signal, once `relay` has been called.
_relayed: int | None = None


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


def relay(answer: Callable[[], object]) -> None:
    """From now on a signal calls `answer` here, and reaches `calling` on another thread.

    Python's handlers wait for the main thread, which may be deep in a solver. A pipe does not.
    """
    global _relayed
    _relayed, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    _answer_with(answer)
    if _received:
        os.write(writer, bytes([signal.SIGINT]))


@contextmanager
def calling(stop: Callable[[], object]) -> Iterator[None]:
    """Within this a signal calls `stop` on the running loop, and after it is deferred."""
    import asyncio  # here, since every command loads this module and most need no loop

    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(defer)
            _answer_with(lambda: loop.call_soon_threadsafe(stop))
        elif (pipe := _relayed) is not None:
            stack.callback(loop.remove_reader, pipe)
            loop.add_reader(pipe, lambda: set(os.read(pipe, 512)) & set(_NUMBERS) and stop())
        yield


@contextmanager
def pausing(groups: Callable[[], Iterable[int]]) -> Iterator[None]:
    """Within this, Ctrl-Z also stops these process groups, and they continue with this process."""
    owner = os.getpid()

    def send(number: int) -> None:
        # A user's forked workers inherit the handler.
        for group in groups() if os.getpid() == owner else ():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(group, number)

    def pause(*_: object) -> None:
        # A group without a terminal ignores SIGTSTP.
        send(signal.SIGSTOP)
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        try:
            signal.raise_signal(signal.SIGTSTP)
        finally:
            signal.signal(signal.SIGTSTP, pause)
            send(signal.SIGCONT)

    if signal.getsignal(signal.SIGTSTP) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTSTP, pause)
    try:
        yield
    finally:
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)


def name_of(number: int) -> str:
    """Most real-time signals have only a number."""
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"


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
    signal.set_wakeup_fd(-1)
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
