"""The distance from u to the solution, and the tests that a run puts the stated constants to.

A projected step with exact replicas is u⁺ = P(u − η g(u)). Replicas with the error e change the
maps by at most L_blk ‖e‖. docs/guarantees.md derives what follows from that.
"""

import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dli.certificate.analysis import Analysis
from dli.certificate.loop import Loop
from dli.numerics.formatting import at_most

# What rounding adds to a step, as a share of the terms in it.
_ROUNDING = 4 * sys.float_info.epsilon
# Differences leave noise in g, so a contradiction counts only if it is larger than this share of
# the values concerned.
_NOISE = 1e-6
# The same for the differences of a float32 function.
_COARSE_NOISE = 1e-3
_CLEAR_EXCESS = 1.001


class Step(NamedTuple):
    """What one step shows of the loop."""

    number: int
    # ‖u^{k+1} − u^k‖, and ‖u^k‖.
    move: float
    size: float
    # At least ‖e^k‖, if that is known.
    error: float | None
    # u^{k+1} along one fixed unit vector, and Ψ. Only full telemetry tells these.
    position: float | None
    lyapunov: float | None


@dataclass
class Evidence:
    """What the tests carry from one step to the next."""

    move: float | None = None
    error: float | None = None
    lyapunov: float | None = None
    # Where all bounds so far put the solution, along the unit vector.
    lowest: float | None = None
    highest: float | None = None
    # The largest ‖u‖ or move so far.
    scale: float = 0.0


class SolutionCertificate:
    """What a plan promises about the steps of a problem that no longer changes."""

    def __init__(self, plan: Analysis, loop: Loop) -> None:
        self._loop = loop
        self._eta = eta = plan.settings.eta
        least, most = eta * loop.monotonicity, eta * loop.lipschitz
        # The Lipschitz constant of I − ηg: for any g, and for one with all that is stated of it.
        self._any_rate = self._rate = 1 + most
        if least and loop.has_potential:
            self._rate = max(abs(1 - least), abs(1 - most))
        elif least:
            self._rate = math.sqrt(max(1 - 2 * least + most * most, 0.0))
        descends = loop.argument(plan.rounds, eta) == "kl"
        # Each step lowers Ψ by at least c̃_u times its squared move.
        self._descent = plan.descent if descends and not plan.theory.why_no_assembly else None

    def distance(self, step: Step) -> float | None:
        """A bound on ‖u^{k+1} − u*‖, where g is strongly monotone."""
        loop, eta = self._loop, self._eta
        if not loop.monotonicity or step.error is None:
            return None
        rounding = _ROUNDING * self._any_rate * (step.size + step.move)
        residual = (self._rate * step.move + rounding) / eta + loop.block_lipschitz * step.error
        bound = residual / loop.monotonicity
        return bound if math.isfinite(bound) else None

    def disproof(self, step: Step, evidence: Evidence) -> str:
        """Why this step contradicts the constants, or nothing. It is added to the `evidence`."""
        evidence.scale = max(evidence.scale, step.size, step.move)
        found = self._too_long(step, evidence) or self._too_little_descent(step, evidence)
        found = found or self._out_of_bounds(step, evidence)
        evidence.move, evidence.error, evidence.lyapunov = step.move, step.error, step.lyapunov
        return found

    def _too_long(self, step: Step, before: Evidence) -> str:
        if before.move is None or before.error is None or step.error is None:
            return ""
        small = step.move <= _COARSE_NOISE * before.scale
        # A bound on the distance rests on small moves too, so with an m they are still tested.
        if step.move <= _NOISE * before.scale or (small and not self._loop.monotonicity):
            return ""
        perturbation = self._eta * self._loop.block_lipschitz * (step.error + before.error)
        for rate, blamed in ((self._any_rate, self._lipschitz), (self._rate, self._either)):
            allowed = rate * before.move + perturbation
            if step.move > _CLEAR_EXCESS * allowed + _NOISE**1.5 * before.scale:
                return (
                    f"step {step.number:,} moved u by {step.move:.4g} where at most "
                    f"{at_most(allowed)} was possible, so {blamed}{', or g is noisy' * small}"
                )
        return ""

    def _too_little_descent(self, step: Step, before: Evidence) -> str:
        if not self._descent or step.lyapunov is None or before.lyapunov is None:
            return ""
        curvature = self._loop.lipschitz * before.scale * before.scale
        noise = _NOISE * (abs(before.lyapunov) + 1e-3 * curvature)
        due = self._descent.c_u_tilde * step.move * step.move
        # Half of what is due leaves room for noise in g, which grows with the move.
        if step.lyapunov - before.lyapunov <= noise - due / 2:
            return ""
        return (
            f"Ψ went from {before.lyapunov:.6g} to {step.lyapunov:.6g} at step {step.number:,} "
            f"where it had to fall by {due:.3g}, so {self._lipschitz}, or `potential` is not that "
            "of g"
        )

    def _out_of_bounds(self, step: Step, evidence: Evidence) -> str:
        distance = self.distance(step)
        if distance is None or step.position is None:
            return ""
        reach = distance + _NOISE * evidence.scale
        low, high = step.position - reach, step.position + reach
        evidence.lowest = low if evidence.lowest is None else max(low, evidence.lowest)
        evidence.highest = high if evidence.highest is None else min(high, evidence.highest)
        if evidence.lowest <= evidence.highest:
            return ""
        return (
            f"by step {step.number:,} u had moved further than its bound allowed, so {self._either}"
        )

    @cached_property
    def _lipschitz(self) -> str:
        return f"`lipschitz` = {self._loop.lipschitz:g} is too small"

    @cached_property
    def _either(self) -> str:
        return f"`monotonicity` = {self._loop.monotonicity:g} is too large, or {self._lipschitz}"
