"""A private instance of OpenDSS, and the words that it knows."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias

import opendssdirect
from opendssdirect import DSSException

Engine: TypeAlias = Any
# Unicode keeps this one free for such uses.
_AT = "\uffff"


def new_engine() -> Engine:
    """One that opens no window, editor or shell, and leaves the working directory alone."""
    # Until this is set, a new instance moves the process to where OpenDSS was first imported.
    opendssdirect.dss.Basic.AllowChangeDir(False)
    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowForms(False)
    engine.Basic.AllowEditor(False)
    engine.Basic.AllowDOScmd(False)
    return engine


def first_line(error: Exception) -> str:
    """OpenDSS's message without its number, on one line."""
    return " ".join(str(error.args[-1]).split())[:300]


@cache
def commands() -> tuple[str, ...]:
    executive = new_engine().Executive
    return tuple(executive.Command(at + 1).lower() for at in range(executive.NumCommands()))


@cache
def options() -> tuple[str, ...]:
    executive = new_engine().Executive
    return tuple(executive.Option(at + 1).lower() for at in range(executive.NumOptions()))


@cache
def classes() -> tuple[str, ...]:
    return tuple(name.lower() for name in new_engine().Basic.Classes())


@cache
def properties(kind: str) -> tuple[str, ...]:
    """Those of a class, in the order in which values without a name fill them."""
    engine = new_engine()
    engine.Text.Command("new circuit.probe")
    # A control complains that it has nothing to control, but is made.
    with suppress(DSSException):
        engine.Text.Command(f"new {kind}.probe")
    engine.Basic.SetActiveClass(kind)
    engine.ActiveClass.First()
    return tuple(name.lower() for name in engine.Element.AllPropertyNames())


def words(line: str) -> Iterator[tuple[str, str]]:
    """Each name, if there is one, and its value without quotes. Past the end, both are empty."""
    parser = _parser().Parser
    # This parser has no table of variables, and crashes the process if it meets one.
    parser.CmdString(line.replace("@", _AT))
    while True:
        yield parser.NextParam().replace(_AT, "@"), parser.StrValue().replace(_AT, "@")


_parser = cache(new_engine)
