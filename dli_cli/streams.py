"""Standard output is for results alone, and a fault in standard error never stops a run."""

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

from dli.errors import RunError


def take_over(*, reserve_output: bool) -> None:
    """Call this once, before any file is opened.

    With `reserve_output`, descriptor 1 leads to standard error from now on, and only `sys.stdout`
    reaches the real output. So nothing that a solver or a child process prints can spoil it.
    """
    # The next file to be opened would take the number of a closed stream, and get its text.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    results = os.dup(1)
    if reserve_output:
        os.dup2(2, 1)
    # A terminal may have no σ or ≤.
    sys.stdout = _text(_Results(results, "w", closefd=False), sys.stdout, "replace")
    sys.stderr = _text(_Messages(2, "w", closefd=False), sys.stderr, "backslashreplace")


def end_output() -> None:
    """Writes what is left of the results. What a user's code prints later is only a message."""
    results, sys.stdout = sys.stdout, sys.stderr
    with suppress(BrokenPipeError):  # the reader has seen enough
        results.flush()


def _text(file: io.FileIO, original: TextIO | None, errors: str) -> TextIO:
    encoding = getattr(original, "encoding", None)
    by_line = any(getattr(original, way, False) for way in ("line_buffering", "write_through"))
    return io.TextIOWrapper(io.BufferedWriter(file), encoding, errors, line_buffering=by_line)


def _discard(*descriptors: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for descriptor in descriptors:
        os.dup2(nowhere, descriptor)
    os.close(nowhere)


class _Results(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # Otherwise Python would try again as it exits, and print the error a second time.
            _discard(self.fileno())
            if isinstance(error, BrokenPipeError):
                raise
            raise RunError(f"cannot write to standard output: {error.strerror}") from None


class _Messages(io.FileIO):
    def write(self, data: Any) -> int:
        with suppress(OSError):
            # None means that a stream which never blocks is full; the text is then dropped.
            return super().write(data) or len(data)
        _discard(*(number for number in (1, 2) if os.path.sameopenfile(number, 2)))
        return len(data)
