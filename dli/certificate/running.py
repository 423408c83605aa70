"""A bound on each step's error, from norms alone.

For a method whose step multiplies the error by a symmetric matrix of norm a < 1, two bounds hold,
and the smaller is taken. With δ for the rounding error that a step's rounds can add up:

    ‖e^{k,T}‖ ≤ (a ‖Δs^k‖ + δ) / (1 − a)                          from this step alone
    ‖e^{k,T}‖ ≤ a (‖e^{k−1,T}‖ + √N ‖u^k − u^{k−1}‖) + δ          from the step before

Flooding copies, so it has no rounding error. A block is at most `lag` steps old, which leaves
‖e^{k,T}‖ ≤ √N Σ ‖u^j − u^{j−1}‖ over the last `lag` steps.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from dli.graphs.spectrum import Spectrum
from dli.methods import Method, method_named
from dli.settings import Settings
from dli.solvers.stepping import Norm

# Covers the rounding in the norms themselves, and in the error that they are compared with.
MARGIN = 1 + 1e-9


@dataclass
class BoundMemory:
    """What the bound carries from one step to the next."""

    # A bound on the last step's error; before the first step, the norm of the first replicas.
    last: float | None = 0.0
    # ‖u^j − u^{j−1}‖ for the latest steps, None where a fault broke the chain. Flooding only.
    arrivals: list[float | None] = field(default_factory=list)

    def forget(self) -> None:
        """The replicas or the vector have jumped by an unknown amount."""
        self.last = None


def rounding_share(method: type[Method], spectrum: Spectrum, rounds: int) -> float:
    """δ, as a share of the norm of the replicas and their target."""
    # A round's entry is a sum of degree + 1 terms and a few operations more.
    operations = max(map(len, spectrum.graph.neighbours)) + 8
    weights = max(1.0, spectrum.alpha * spectrum.lambda_max)
    return sys.float_info.epsilon * operations * weights * method.rounding_gain(spectrum, rounds)


class RunningBound:
    def __init__(self, settings: Settings, spectrum: Spectrum) -> None:
        method = method_named(settings.method, settings.reach)
        self._symmetric = method.symmetric
        self._contraction = method.contraction(spectrum, settings.rounds)
        self._root_n = math.sqrt(len(spectrum.graph))
        self._rounding = rounding_share(method, spectrum, settings.rounds)
        self._lag = method.lag_steps(spectrum.graph, settings.rounds)

    def after(self, norms: Sequence[float], memory: BoundMemory) -> float | None:
        """The bound for a step with these `Norm`s (over all agents, not squared), if one holds."""
        if self._lag is not None:
            return self._of_flooding(norms, memory, self._lag)
        a = self._contraction
        if not self._symmetric or a >= 1:
            return None
        change = norms[Norm.REPLICA_CHANGE]
        # No replica in the step, together with its target, is longer than this.
        size = 3 * self._root_n * norms[Norm.BLOCK] + norms[Norm.REPLICA] + change
        rounding = self._rounding * size
        bound = (a * change + rounding) / (1 - a)
        if memory.last is not None:
            before = memory.last + self._root_n * norms[Norm.BLOCK_ARRIVAL]
            bound = min(bound, a * before + rounding)
        memory.last = float(bound) * MARGIN
        return memory.last

    def _of_flooding(self, norms: Sequence[float], memory: BoundMemory, lag: int) -> float | None:
        # The first replicas count as one more move, from them to zero.
        move = None
        if memory.last is not None:
            move = float(norms[Norm.BLOCK_ARRIVAL]) + memory.last / self._root_n
        memory.last = 0.0
        # A fault may spoil the blocks of its own step, and those are held for `lag` steps more.
        memory.arrivals = [*memory.arrivals, move][-lag - 1 :]
        moves = [move for move in memory.arrivals if move is not None]
        if len(moves) < len(memory.arrivals):
            return None
        return self._root_n * sum(moves[-lag:]) * MARGIN if lag else 0.0
