"""The limit on a process's open files. Each connection takes one, and 1,024 is a common default."""

import os
import resource
from contextlib import suppress

from dli import limits

# For the run's files, the pages, and Python's and gRPC's own.
OWN_FILES = 64
# With fewer left than this, the next connections would leave none to write the record with.
_SPARE_FILES = 8


def raise_limit() -> int:
    """Raise the soft limit as far as any run can need and the system allows. Returns the limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # A connection that is being replaced can overlap with the next. macOS has no hard limit,
    # and yet may refuse more than 10,240.
    for wanted in (4 * limits.AGENTS, 10_240):
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return allowed
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return allowed
    return soft


def running_out() -> bool:
    """Whether this process can open only a few more files."""
    taken = []
    try:
        for _ in range(_SPARE_FILES):
            taken.append(os.open(os.devnull, os.O_RDONLY))
    except OSError:
        return True
    finally:
        for descriptor in taken:
            os.close(descriptor)
    return False
