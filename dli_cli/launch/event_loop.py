"""The event loop of a service's process."""

import ctypes
import gc
import sys
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from dli_cli import signals

T = TypeVar("T")

_started = threading.Event()

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def has_run() -> bool:
    return _started.is_set()


def run(job: Coroutine[Any, Any, T]) -> T:
    """Signals are deferred from here on; the job takes them with `signals.calling`."""
    signals.defer()
    _started.set()
    _reuse_large_allocations()
    # What has been imported stays, so the collector need not look at it again.
    gc.freeze()
    return uvloop.run(job)


def _reuse_large_allocations() -> None:
    """Keeps glibc from mapping large frames afresh, which means faulting their pages in."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
            # Otherwise each of gRPC's threads keeps the memory of the frames that it has read.
            mallopt(_M_ARENA_MAX, 1)
