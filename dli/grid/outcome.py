"""Notes on what the agents will achieve, and on why they cannot achieve more."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from dli.errors import listing
from dli.grid.central import MARGIN_PU
from dli.grid.linear import Fit, Limits
from dli.grid.model import Layout, Reading
from dli.grid.problems.period import PU_PER_CURRENT, LimitedPeriod
from dli.grid.problems.soft_limits import LEAST_AUTHORITY_PU, price_caps

# A loading counts as above its limit once it shows so with one decimal.
_LOADING_ROUNDING = 0.05


def overloads(layout: Layout, readings: Sequence[Reading], limit: float = 100) -> str | None:
    """The branches that are above `limit` percent in any reading, the worst first."""
    loadings = np.fmax.reduce([layout.by_branch(reading.loadings) for reading in readings])
    over = [at for at in np.argsort(-loadings) if loadings[at] > limit + _LOADING_ROUNDING]
    named = {layout.branches[at].name: loadings[at] for at in over}
    return listing((f"{name} at {value:.1f}%" for name, value in named.items()), 3) or None


def outcome(
    layout: Layout, before: Sequence[Reading], fits: Sequence[Fit], wanted: Limits
) -> Iterator[str]:
    """Each is from the AC power flow at the model's optimum, where a run ends."""
    yield from _nothing_to_do(before, wanted)
    after = [fit.after for fit in fits if fit.after is not None]
    if len(after) < len(fits):
        yield (
            "the generators cannot hold the limits: the AC power flow does not converge with the "
            "powers that the linear model asks for; widen the limits"
        )
        return
    yield from _band(layout, before, fits, after, wanted)
    if wanted.max_loading is None:
        if over := overloads(layout, after):
            yield f"loading is not limited, and will end with {over}; add --max-loading 100"
    elif not len(layout.terminals):
        yield "--max-loading has no effect, as no line or transformer has a rating"
    elif over := overloads(layout, after, wanted.max_loading + 100 * MARGIN_PU / PU_PER_CURRENT):
        yield (
            f"the generators cannot hold the loading, and will leave {over}: they cannot relieve "
            "that enough, or not without breaking another limit"
        )


def outlook(
    layout: Layout, before: Sequence[Reading], model: LimitedPeriod, wanted: Limits
) -> Iterator[str]:
    """For a closed loop, whose end is not known beforehand."""
    yield from _nothing_to_do(before, wanted)
    excess = np.max([wanted.excess(reading) for reading in before], axis=0)
    names = [f"bus {node}" for node in layout.nodes]
    names += [layout.branches[at].name for at in layout.terminals.tolist()]
    if lost := dict.fromkeys(compress(names, (excess > MARGIN_PU) & (price_caps(model) == 0))):
        yield f"the generators can hardly move {listing(lost, 3)}, so that limit stays broken"


def _nothing_to_do(before: Sequence[Reading], wanted: Limits) -> Iterator[str]:
    if max(wanted.excess(reading).max() for reading in before) <= 0:
        yield "the grid is inside its limits already, so the agents have nothing to correct"


def _band(
    layout: Layout,
    before: Sequence[Reading],
    fits: Sequence[Fit],
    after: Sequence[Reading],
    wanted: Limits,
) -> Iterator[str]:
    excess = np.array([wanted.excess(reading)[: len(layout.nodes)] for reading in after])
    if excess.max() <= MARGIN_PU:
        return
    at, node = divmod(int(excess.argmax()), excess.shape[1])
    period, voltage = fits[at].period, after[at].voltages[node]
    inwards = period.sensitivity[node] * (-1 if voltage > wanted.v_max else 1)
    authority = (inwards * period.box).max(axis=0).sum()
    if not period.allowance[node]:
        why = "their model is too far from the AC power flow"
    elif authority < LEAST_AUTHORITY_PU:
        why = "a supply, a regulator or a tap sets that voltage, and they can hardly move it"
    elif authority < wanted.excess(before[at])[node]:
        why = f"all of them together can move it by {authority:.4f} p.u. at most"
    else:
        why = "to move it further would exceed their ratings, or break another limit"
    others = int((excess.max(axis=0) > MARGIN_PU).sum()) - 1
    yield (
        f"the generators cannot hold the band: bus {layout.nodes[node]} stays at {voltage:.4f} "
        f"p.u., because {why}" + (f"; {others} more stay outside" if others else "")
    )
