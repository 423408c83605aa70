"""Errors, sorted by whose fault they are. Anything else that escapes is a bug in dli."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from types import TracebackType


class InputError(ValueError):
    """The user's input cannot be used. The message names the value and what to change."""

    def __init__(self, message: str, *, file: Path | str | None = None, key: str | None = None):
        super().__init__(message)
        self.message = message
        self.file = file
        self.key = key

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.key, self.message) if part)


class RunError(RuntimeError):
    """A run cannot continue: it diverged, a user's function raised, or the disk is full."""


class Unsolvable(RunError):
    """The problem as a whole has no solution or cannot be stated. No single agent is at fault."""


class SolverFailure(Exception):
    """An agent's own problem has no answer. It is reported with this text and the agent's name."""


class PeerError(RuntimeError):
    """Another process broke the protocol."""


def is_printable(text: str) -> bool:
    """Whether a terminal shows the text as it is. Names in many languages need joiners, and
    spaces that do not break."""
    return text.translate(dict.fromkeys(map(ord, "\u00a0\u202f\u3000\u200c\u200d"))).isprintable()


def escaped(text: str) -> str:
    """The text with an escape such as `\\x1b` for each character that is not printable."""
    return "".join(each if is_printable(each) else repr(each)[1:-1] for each in text)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """The way out of a misspelt name: the nearest known one, or else the choices."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listing(choices, 12)}"


def describe(error: BaseException) -> str:
    """An exception from a user's code in one line, with the last place of theirs that it passed."""
    ours = str(Path(__file__).parent)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [
        frame
        for frame in frames
        if not frame.filename.startswith((ours, "<frozen"))
        and "site-packages" not in frame.filename
    ]
    where = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    text = f"{type(error).__name__}: {error}"
    return text if where in text else text + where


def no_exit() -> "_NoExit":
    """Makes `sys.exit`, a cancellation and their like ordinary errors. Ctrl-C alone passes.

    They are then reported, rather than ending the process or one of its tasks.
    """
    return _NoExit()


# Not a generator, which could not tell a user's GeneratorExit from its own closing.
class _NoExit:
    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, stop: BaseException | None, trace: TracebackType | None) -> None:
        if stop is None or isinstance(stop, Exception | KeyboardInterrupt):
            return
        deed = f"raised {stop!r}"
        if isinstance(stop, SystemExit):
            deed = f"called sys.exit({'' if stop.code is None else stop.code})"
        raise RuntimeError(f"the code {deed}").with_traceback(trace) from None


@contextmanager
def blamed_on(path: Path | None) -> Iterator[None]:
    """Names the scenario's file in input errors that name none."""
    try:
        yield
    except InputError as error:
        error.file = error.file or path
        raise
