"""Bounds on the error of a run that has not begun: the paper's ISS, tracking and gain results.

Each includes the allowance for rounding that the running bound has.
"""

import math
from dataclasses import dataclass

import numpy as np

from dli.certificate.delays import theory_of
from dli.certificate.loop import Loop
from dli.certificate.running import MARGIN, rounding_share
from dli.graphs.spectrum import Spectrum
from dli.problems import Constants
from dli.scenario import Scenario
from dli.settings import Settings


@dataclass(frozen=True)
class Tracking:
    """None stands for a bound that can't be given."""

    # √N a/(1 − a): the error is at most this times the largest move, once the start is forgotten.
    error_per_move: float | None
    # Δ̄: no step moves the vector further.
    move_bound: float | None
    # ‖e^{0,0}‖.
    first_error: float | None
    # On limsup ‖e^{k,T}‖, from Δ̄.
    limit: float | None = None
    # On ‖e^{k,T}‖ at every step of this run.
    horizon: float | None = None
    # On limsup ‖e^{k,T}‖, from q_T and G_max.
    gain_limit: float | None = None


def tracking(
    scenario: Scenario,
    constants: Constants,
    settings: Settings,
    spectrum: Spectrum,
    loop: Loop | None,
) -> Tracking:
    method = theory_of(scenario)
    rounds, eta = settings.rounds, settings.eta
    per_move = method.error_per_move(spectrum, rounds)
    move, first = _move_bound(scenario, constants, eta, loop), _first_error(scenario)
    if move is None or first is None or not math.isfinite(per_move):
        return Tracking(_finite(per_move), move, first)
    a = method.contraction(spectrum, rounds)
    if a >= 1:  # delayed flooding, which has no rounding
        limit = per_move * move * MARGIN
        return Tracking(per_move, move, first, limit, limit + first * MARGIN)

    root_n, steps = math.sqrt(len(spectrum.graph)), settings.steps or math.inf
    farthest = float(np.linalg.norm(scenario.problem.start)) + (move and move * steps)
    reach = min(scenario.problem.norm_bound(), farthest)
    size = 3 * root_n * reach + first + root_n * move / (1 - a)
    rounding = rounding_share(method, spectrum, rounds) * size
    limit = per_move * move + rounding / (1 - a)
    # The unrolled recursion runs one way, so it is largest at its first step or its last.
    at_first = a * first + rounding
    at_last = limit + a ** (steps - 1) * (at_first - limit)
    gain_limit = math.inf
    if loop and constants.map_bound is not None and (gain := loop.gain(rounds, eta)) < 1:
        gain_limit = (a * root_n * eta * constants.map_bound + rounding) / (1 - gain)
    bounds = (limit, max(at_first, at_last), gain_limit)
    return Tracking(per_move, move, first, *(_finite(bound * MARGIN) for bound in bounds))


def _move_bound(
    scenario: Scenario, constants: Constants, eta: float, loop: Loop | None
) -> float | None:
    if constants.move_bound is not None:
        return constants.move_bound
    bound = 2 * scenario.problem.norm_bound()
    if loop and constants.map_bound is not None:
        # Each agent evaluates its map at a point of its own, so each may meet G_max.
        bound = min(bound, math.sqrt(len(scenario.ids)) * eta * constants.map_bound)
    return _finite(bound)


def _first_error(scenario: Scenario) -> float | None:
    if scenario.has_controllers:
        return None
    start = scenario.packing.first
    if scenario.first_replicas is None:
        return math.sqrt(len(scenario.ids)) * float(np.linalg.norm(start))
    return float(np.linalg.norm(scenario.first_replicas - start))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
