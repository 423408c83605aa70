"""How agents share the cores when they and the orchestrator outnumber them.

A message passes through several of gRPC's threads. By default each wake-up preempts the sender or
moves to another core, and on small frames that takes over a quarter of a round.
"""

import os
import sys
from contextlib import suppress


def share_cores(pid: int, place: int | None, processes: int) -> None:
    """Call this before the process starts threads, which then inherit it.

    `place` is its number among the `processes`, and picks its core. With None it may use any.
    """
    if sys.platform != "linux":
        return
    cores = sorted(os.sched_getaffinity(0))
    if processes < len(cores):
        return
    # A sandbox may forbid both, and the run is only slower without them.
    with suppress(OSError):
        if os.sched_getscheduler(pid) == os.SCHED_OTHER:
            os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
        # Those left over from an even share fill the gaps.
        if place is not None and place < processes - processes % len(cores):
            os.sched_setaffinity(pid, {cores[place % len(cores)]})
