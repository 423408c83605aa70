"""The event loop of a service's process."""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from dli.runtime.main_thread import MainThread
from dli_cli import signals
from dli_cli.main import FAILED

T = TypeVar("T")

_started = threading.Event()
# How long a user's code has to end once it has been interrupted.
_INTERRUPT_SECONDS = 1.0

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def has_run() -> bool:
    return _started.is_set()


def run(
    job: Coroutine[Any, Any, T],
    main: MainThread | None = None,
    status_of: Callable[[Callable[[], T]], int] = lambda _: FAILED,
) -> T:
    """Signals are deferred from here on; the job takes them with `signals.calling`.

    With `main`, the loop gets a thread of its own and this one serves `main`. If a user's code is
    still running when the job ends, it gets a KeyboardInterrupt. If it ignores that, the process
    exits, with the status that `status_of` gives for a function that returns the job's result.
    """
    signals.defer()
    _started.set()
    _reuse_large_allocations()
    # What has been imported stays, so the collector need not look at it again.
    gc.freeze()
    if main is None:
        return uvloop.run(job)
    result: Future[T] = Future()
    served = threading.Event()

    def interrupt_if_over() -> None:
        if result.done() and main.busy:
            raise KeyboardInterrupt

    def run_loop() -> None:
        try:
            result.set_result(uvloop.run(job))
        except BaseException as error:
            result.set_exception(error)
        main.close()
        if main.busy:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        if not served.wait(_INTERRUPT_SECONDS) and main.busy:
            os._exit(status_of(result.result))

    signals.relay(interrupt_if_over)
    thread = threading.Thread(target=run_loop, name="dli", daemon=True)
    thread.start()
    main.serve()
    served.set()
    thread.join()
    signals.defer()
    return result.result()


def _reuse_large_allocations() -> None:
    """Keeps glibc from mapping large frames afresh, which means faulting their pages in."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
            # Otherwise each of gRPC's threads keeps the memory of the frames that it has read.
            mallopt(_M_ARENA_MAX, 1)
