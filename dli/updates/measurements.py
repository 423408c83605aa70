"""The measurements of the agent whose update is running.

An update reaches a user's function through the problem's own maps, none of which has any use for
measurements. So they go beside those calls, and only a function that names `measured` gets them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dli.numerics.arrays import Vector

_current: ContextVar[Vector | None] = ContextVar("measured", default=None)


@contextmanager
def measuring(measured: Vector | None) -> Iterator[None]:
    token = _current.set(measured)
    try:
        yield
    finally:
        _current.reset(token)


def current_measurements() -> Vector | None:
    """A copy, or None outside an agent's update and where there is no plant."""
    measured = _current.get()
    return None if measured is None else measured.copy()
