"""Progress of long computations, as INFO records of the logger `dli.progress`."""

import logging
import time
from collections.abc import Iterable, Iterator

_QUIET_SECONDS, _REPEAT_SECONDS = 2.0, 10.0
log = logging.getLogger(__name__)


def counting(total: int, task: str) -> Iterable[int]:
    """As `range(total)`. A loop that takes long says from time to time how far it has come."""
    return _logged(total, task) if log.isEnabledFor(logging.INFO) else range(total)


def _logged(total: int, task: str) -> Iterator[int]:
    due = time.monotonic() + _QUIET_SECONDS
    for done in range(total):
        if time.monotonic() > due:
            log.info("%s: %d%%", task, 100 * done // total)
            due = time.monotonic() + _REPEAT_SECONDS
        yield done
