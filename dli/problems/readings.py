"""What stands in for an agent's measurements when it has none. They travel and are saved alike."""

import numpy as np

from dli.numerics.arrays import Vector

# The device did not answer, so the decision that was sent to it may or may not be in force.
NO_ANSWER: Vector = np.array([np.inf])
# The device has taken the decision, and its agent is about to stop.
LEAVING: Vector = np.array([-np.inf])


def is_mark(measured: Vector | None, mark: Vector) -> bool:
    return measured is not None and np.array_equal(measured, mark)


def unreadable(measured: Vector | None) -> str:
    """The trouble that these measurements give their agent, if any."""
    if measured is None or np.isfinite(measured).all():
        return ""
    if is_mark(measured, NO_ANSWER):
        return "its device does not answer"
    return "it is stopping" if is_mark(measured, LEAVING) else "a measurement is not finite"
