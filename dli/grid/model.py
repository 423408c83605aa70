"""What dli needs of a grid, whichever engine solves its power flow."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import ClassVar, NamedTuple

import networkx as nx
import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Indices, Matrix, Phasors, Vector


class Generator(NamedTuple):
    """A generator that is an agent, with its limits as the grid states them. NaN is unstated."""

    id: str
    bus: str
    # What it delivers if left alone.
    q_mvar: float
    rating_mva: float
    p_min_mw: float = np.nan
    p_max_mw: float = np.nan
    q_min_mvar: float = np.nan
    q_max_mvar: float = np.nan
    # Its nameplate's active power, which limits nothing but scales the volt-watt curve.
    p_rated_mw: float = np.nan


class Branch(NamedTuple):
    """A line, a transformer or a closed switch."""

    name: str
    start: str
    end: str


@dataclass(frozen=True)
class Layout:
    """The supplied part of a grid, and where in it voltages and currents are read."""

    # A node is a bus of a balanced grid. Otherwise it is one phase of a bus: to earth as in
    # `675.2`, or to another conductor as in `675.2.3`.
    nodes: tuple[str, ...]
    node_buses: tuple[str, ...]
    branches: tuple[Branch, ...]
    # A terminal is one end of a branch that has a rating, or one phase there. This is its branch.
    terminals: Indices
    supplies: Collection[str]

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(self.node_buses))

    def by_branch(self, values: Vector) -> Vector:
        """The largest of each branch's terminals' values, or NaN for a branch with no rating."""
        largest = np.full(len(self.branches), np.nan)
        np.fmax.at(largest, self.terminals, values)
        return largest

    def nearest(self, buses: Sequence[str]) -> Indices:
        """For each node and then each terminal, which of these buses is fewest hops away."""
        # Each bus has a path that starts at the nearest.
        paths = nx.multi_source_dijkstra_path(nx.Graph(self.lines()), buses)
        ends = (self.branches[at][1:] for at in self.terminals.tolist())
        places = [*self.node_buses, *(min(pair, key=lambda bus: len(paths[bus])) for pair in ends)]
        return np.array([buses.index(paths[bus][0]) for bus in places])

    def lines(self) -> list[tuple[str, str]]:
        """The pairs of buses that are one hop apart. Separate supplies count as such a pair."""
        graph: nx.Graph[str] = nx.empty_graph(self.buses)
        graph.add_edges_from((branch.start, branch.end) for branch in self.branches)
        place = {bus: (bus not in self.supplies, at) for at, bus in enumerate(graph)}
        heads = [min(island, key=place.__getitem__) for island in nx.connected_components(graph)]
        return [(a, b) for a, b in (*graph.edges, *pairwise(heads)) if a != b]


class Reading(NamedTuple):
    """One solution of the power flow."""

    # Each node's magnitude, in p.u.
    voltages: Vector
    # The current into each terminal as a share of its rating, with the angle of P + jQ.
    currents: Phasors

    @property
    def loadings(self) -> Vector:
        """Each terminal's, in percent."""
        return 100 * np.abs(self.currents)


def extremes(readings: Sequence[Reading]) -> tuple[float, float, float | None]:
    """The lowest and the highest voltage, and the highest loading if anything has a rating."""
    voltages = np.concatenate([reading.voltages for reading in readings])
    loadings = np.concatenate([reading.loadings for reading in readings])
    return float(voltages.min()), float(voltages.max()), max(loadings.tolist(), default=None)


class Grid(ABC):
    """A grid whose agents are known: set their powers, solve, and read the result.

    `u` has each agent's (ΔP, ΔQ) in MW and Mvar: its change from what the generator would do if
    left alone in that period. Taps, switches and capacitors never respond to `u`.
    """

    # The name under which a scenario's folder holds the grid.
    file: ClassVar[str]
    # The package that solves its power flow, as it is imported.
    package: ClassVar[str]

    layout: Layout
    generators: Sequence[Generator]
    # A row for each period, in a form that only the same class reads. None: one steady period.
    profile: Matrix | None
    # With more than one, the periods go from each row to the next in a straight line.
    periods_per_row = 1
    # The nodes that each generator is connected to.
    own_nodes: Sequence[Sequence[str]]

    @property
    def periods(self) -> int:
        return 1 if self.profile is None else len(self.profile) * self.periods_per_row

    def solve(self, period: int = 0, u: Vector | None = None) -> Reading:
        """The AC power flow. Raises `InputError` if it does not converge."""
        changes = np.zeros(2 * len(self.generators)) if u is None else u
        try:
            return self._flow(period, changes)
        except InputError as error:
            when = f"in period {period + 1}, " if self.periods > 1 else ""
            how = "with the generators' decisions, " if changes.any() else ""
            raise InputError(when + how + error.message) from None

    def read_to_earth(self) -> None:  # noqa: B027 (a balanced grid has no other way)
        """From now on, the nodes are each phase to earth, however the customers are connected."""

    @abstractmethod
    def sensitivities(self, with_currents: bool) -> tuple[Matrix, Phasors]:
        """∂voltages/∂u and ∂currents/∂u at the last solution. The second has no rows if unasked."""

    @abstractmethod
    def available(self, period: int) -> Vector:
        """Each agent's MW if it is not curtailed."""

    @abstractmethod
    def altered(self, line_factors: Iterator[float], loaded: bool) -> "Grid":
        """A copy with each line's impedance times a factor. Unless `loaded`, all powers are 0."""

    @abstractmethod
    def assumptions(self, v_min: float, v_max: float) -> list[str]:
        """A note on each thing in the source that is assumed, held fixed or ignored."""

    @abstractmethod
    def save(self, path: Path) -> None:
        """Write one file, from which `dli.grid.opening.reopen` makes the same grid."""

    @abstractmethod
    def _flow(self, period: int, u: Vector) -> Reading: ...

    def _profile_at(self, period: int) -> Vector:
        assert self.profile is not None
        row, part = divmod(period, self.periods_per_row)
        now, then = self.profile[row], self.profile[min(row + 1, len(self.profile) - 1)]
        return np.asarray(now + part / self.periods_per_row * (then - now))


def require_agents(ids: Sequence[str]) -> None:
    """Raise `InputError` unless there are enough for a run."""
    if len(ids) < 2:
        found = f"only one controllable generator, {ids[0]}," if ids else ""
        raise InputError(
            f"the grid has {found or 'nothing to control: no controllable generator'} in service "
            "on a supplied bus; a run needs at least two, so add inverters with --pv-share or --pv"
        )
