"""Starts a process as a copy of this one, where that is safe.

Importing Python's libraries costs each agent a second or more of processor time, and a copy has
them already. But gRPC does not survive a fork, nor does any other library's thread. So copies are
made only before this process has used gRPC, and while it has one thread; all else is spawned.
"""

import os
import signal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from dli_cli import signals
from dli_cli.launch import event_loop
from dli_cli.main import FAILED, exit_status


def is_safe() -> bool:
    if sys.platform != "linux" or event_loop.has_run():
        return False
    return len(list(Path("/proc/self/task").iterdir())) == 1


class Fork:
    """Runs `job` in a session of its own, reading `stdin`. Used like `subprocess.Popen`."""

    def __init__(self, job: Callable[[], int], title: str, stdin: int) -> None:
        self._status: int | None = None
        self.pid = os.fork()
        if self.pid:
            return
        status = FAILED
        try:
            _detach(title, stdin)
            signals.interrupt()
            status = exit_status(job)
        except Exception:
            traceback.print_exc()
        finally:
            # The parent's cleanup is not ours to run.
            os._exit(status)

    def poll(self, options: int = os.WNOHANG) -> int | None:
        if self._status is None:
            ended, status = os.waitpid(self.pid, options)
            self._status = os.waitstatus_to_exitcode(status) if ended else None
        return self._status

    def wait(self) -> int | None:
        return self.poll(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


def _detach(title: str, stdin: int) -> None:
    os.setsid()
    os.dup2(stdin, 0)
    os.dup2(2, 1)
    # Among them are the run's lock and the page's port, which must end with the parent.
    os.closerange(3, max(int(entry.name) for entry in Path("/proc/self/fd").iterdir()) + 1)
    # Keeps a long title from overwriting the environment that `ps e` shows.
    os.environ["SPT_NOENV"] = "1"
    from setproctitle import setproctitle

    setproctitle(title)
