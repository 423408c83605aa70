"""Gets an `IteratedSolver` its sums: by flooding, along a tree, masked, or between neighbours."""

from collections.abc import Callable, Generator, Mapping
from typing import Any

import numpy as np

from dli.methods import method_named
from dli.methods.layout import Layout
from dli.methods.routes import NeighbourRoute, Route, TreeRoute
from dli.methods.terms import FloodedTerms, Sum, Terms
from dli.numerics.arrays import Indices, Vector
from dli.settings import Settings
from dli.solvers.contract import Solver
from dli.solvers.iterated import Addend, Total
from dli.solvers.stepping import StepResult, Sums


class Summation:
    """For one group and one attempt. While it is `running`, the rounds belong to its `carrier`."""

    def __init__(self, layout: Layout, settings: Settings, solver: Solver) -> None:
        self._members, self._late = layout.members, False
        self.carrier: FloodedTerms | Route = FloodedTerms(layout)
        if settings.reach:
            self.carrier = NeighbourRoute(layout, solver.places_in_sum)
        elif method_named(settings.method).adds:
            self.carrier = TreeRoute(layout, settings.rounds)
        self._masks = None
        if settings.masked:
            from dli.methods.masks import Masks

            self._masks = Masks(layout.members, layout.topology.present)
        self.running: Generator[Sum, Any, StepResult] | None = None

    def go_on(self, begin: Callable[[], Sums], late: bool) -> StepResult | None:
        """Begins the step, or goes on from the exchange that is done. None asks for another."""
        self._late = late
        total = self.carrier.total(self._members[0]) if self.running else None
        self.running = self.running or self._exchanges(begin())
        try:
            self.carrier.start(*self.running.send(total))
        except StopIteration as finished:
            self.running = None
            result: StepResult = finished.value
            return result
        return None

    def _exchanges(self, step: Sums) -> Generator[Sum, Any, StepResult]:
        try:
            addends = next(step)
            while True:
                addends = step.send((yield from self._totals(addends)))
        except StopIteration as finished:
            result: StepResult = finished.value
            return result

    def _totals(self, addends: Mapping[int, Addend]) -> Generator[Sum, Terms, dict[int, Total]]:
        own = {agent: each.terms for agent, each in addends.items()}
        size = addends[self._members[0]].size
        if not isinstance(size, int):
            yield Sum(own, Terms.added)
            return {
                agent: Total(_at(self.carrier.total(agent), each.size), self._late, [])
                for agent, each in addends.items()
            }
        if self._masks:
            values = yield from self._masks.total(own, size)
        else:
            values = (yield Sum(own, Terms.added)).dense(size)
        return dict.fromkeys(own, Total(values, self._late, []))


def _at(terms: Terms, places: Indices | int) -> Vector:
    slots = np.searchsorted(places, terms.places)
    return Terms(slots, terms.values).dense(np.size(places))
