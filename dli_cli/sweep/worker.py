"""One of several processes that share a sweep's runs: python -m dli_cli.sweep.worker DIR NUMBER."""

import os
import signal
import sys
import threading
from pathlib import Path

from dli_cli.main import run_process


def _work() -> int:
    from dli_cli.sweep.work_queue import WorkQueue

    folder, worker, *flags = sys.argv[1:]
    if "--lifeline" in flags:
        threading.Thread(target=_stop_with_the_sweep, args=[os.dup(0)], daemon=True).start()
    WorkQueue(Path(folder)).work(worker)
    return 0


def _stop_with_the_sweep(lifeline: int) -> None:
    os.read(lifeline, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    run_process(_work)
