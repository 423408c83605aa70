"""What a call to the plant must look like."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dli.errors import PeerError
from dli.numerics.arrays import Vector
from dli.scenario import Scenario


def decisions_in(
    request: Any, scenario: Scenario, absent: Sequence[str] = ()
) -> dict[int, Vector | None]:
    """By agent; None where the last decision is to be held. Raises PeerError."""
    if request.fingerprint not in ("", scenario.fingerprint["problem"]):
        raise PeerError("its scenario has another problem or plant; give all the same one")
    if not (re.fullmatch(r"\w{1,64}", request.run, re.ASCII) and request.decisions):
        raise PeerError("a call needs the run's id, which is a plain word, and a decision")
    for name in (*(each.agent for each in request.decisions), *absent):
        if name not in scenario.graph.index:
            raise PeerError(f"its scenario has no agent {name!r}")
    decisions: dict[int, Vector | None] = {}
    for each in request.decisions:
        agent, values = scenario.graph.index[each.agent], np.array(each.values)
        size = scenario.problem.partition.sizes[agent]
        if len(values) not in (0, size) or not np.isfinite(values).all():
            raise PeerError(f"the decision of {each.agent!r} must be {size} finite values")
        decisions[agent] = values if len(values) else None
    return decisions
