"""Between which two conductors a voltage is read: as the customers are connected.

OpenDSS gives each node's voltage to earth. No customer has that on a three-wire system, or beside
a neutral that carries current. So each customer is read across its own terminals, and each bus in
the way of its zone: the buses that conductors join with no transformer in between.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np

from dli.grid.opendss.circuit import bus_of, elements, node_volts, supplied_nodes
from dli.grid.opendss.engine import Engine

LOADS = ("load", "indmach012")
_CUSTOMERS = (*LOADS, "generator", "pvsystem", "storage")
EARTH = 0
_SQRT3 = math.sqrt(3)
# The legs of a split-phase supply are 180° apart, and the phases of any other 120°.
_OPPOSITE_RADIANS = math.radians(150)


class Span(NamedTuple):
    """A phase of a bus, and what it is read against: a later phase, a neutral or earth."""

    bus: str
    phase: int
    other: int = EARTH

    def __str__(self) -> str:
        return f"{self.bus}.{self.phase}" + (f".{self.other}" if self.other else "")


@dataclass
class _Zone:
    buses: set[str]
    # Whether a source or a winding ties the zone to earth or to a neutral.
    earthed: bool = False
    # What the zone's loads, and the transformers that it feeds, are connected across.
    drawn: list[Span] = field(default_factory=list)
    # For a split-phase supply: its two legs, and their rated kV to the centre tap.
    legs: tuple[int, ...] = ()
    leg_kv: float = 0


class Connections:
    """Those of a circuit's supplied buses. Made after a power flow."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.phases: dict[str, list[int]] = {}
        for node in supplied_nodes(engine):
            self.phases.setdefault(bus_of(node), []).append(int(node.rpartition(".")[2]))
        self._neutrals: dict[str, int] = {}
        self._zones = {bus: zone for zone in map(_Zone, self._joined()) for bus in zone.buses}
        self._add_windings()
        # By each customer's class and name, as in `load.farm`.
        self.customers: dict[str, list[Span]] = {}
        self._loads: dict[str, list[Span]] = defaultdict(list)
        self._add_customers()
        for _ in elements(engine, "vsource"):
            if zone := self._zones.get(bus := bus_of(engine.CktElement.BusNames()[0])):
                zone.earthed = True
                # On its own bus, and with no line from there, a source holds the star point.
                if len(zone.buses) == 1:
                    zone.drawn.append(Span(bus, self.phases[bus][0]))

    def spans(self) -> list[Span]:
        """All that are held inside the band, bus by bus."""
        by_bus = {bus: self._usual(bus) for bus in self.phases}
        for customer in self.customers:
            for span in self.read_at(customer):
                by_bus[span.bus].append(span)
        return [span for spans in by_bus.values() for span in dict.fromkeys(spans)]

    def read_at(self, customer: str) -> list[Span]:
        """Its own spans. But where nothing is earthed, a voltage to earth means nothing."""
        spans = self.customers[customer]
        if any(not span.other and not self._zones[span.bus].earthed for span in spans):
            return self._usual(spans[0].bus)
        return spans

    def nominal_kv(self, span: Span) -> float:
        zone = self._zones[span.bus]
        self._engine.Circuit.SetActiveBus(span.bus)
        kv = float(self._engine.Bus.kVBase())
        if not zone.legs:
            return kv * _SQRT3 if self._joins_phases(span) else kv
        # A script gives 120/240 V a base of 208 V or one of 240 V.
        kv = min(kv, kv * _SQRT3 / 2, key=lambda leg: abs(leg - zone.leg_kv))
        if self._joins_phases(span):
            return 2 * kv
        return kv if span.phase in zone.legs else kv * _SQRT3

    def neutral(self, bus: str) -> int:
        return self._neutrals.get(bus, EARTH)

    def is_delta(self, bus: str) -> bool:
        """Whether the loads of this bus, or with none those of its zone, are between phases."""
        return all(map(self._joins_phases, self._loads.get(bus) or self._usual(bus)))

    def to_neutral(self, bus: str) -> list[int]:
        """The phases of this bus that serve customers with a neutral."""
        return [span.phase for span in self._usual(bus) if not self._joins_phases(span)]

    def _usual(self, bus: str) -> list[Span]:
        zone, phases = self._zones[bus], self.phases[bus]
        between = [Span(bus, *pair) for pair in combinations(sorted(phases), 2)]
        three_wire = not zone.earthed or (zone.drawn and all(map(self._joins_phases, zone.drawn)))
        if between and three_wire and not zone.legs:
            return between
        # The high leg of a four-wire delta serves only between phases.
        high = [phase for phase in phases if between and zone.legs and phase not in zone.legs]
        to_neutral = [Span(bus, phase, self.neutral(bus)) for phase in phases if phase not in high]
        return to_neutral + between if high else to_neutral

    def _joins_phases(self, span: Span) -> bool:
        return span.other in self.phases[span.bus]

    def _joined(self) -> Iterator[set[str]]:
        """Each zone's buses. On the way, finds the neutrals that lines carry."""
        element = self._engine.CktElement
        graph: nx.Graph[str] = nx.empty_graph(self.phases)
        for kind in ("line", "reactor", "capacitor", "autotrans"):
            for _ in elements(self._engine, kind):
                ends = list(map(bus_of, element.BusNames()))
                if all(bus in graph for bus in ends):
                    nx.add_path(graph, ends)
                if kind == "line":
                    for bus, nodes in zip(ends, _terminals(element), strict=True):
                        if neutrals := [node for node in nodes if node > 3]:
                            self._neutrals.setdefault(bus, neutrals[0])
        return nx.connected_components(graph)

    def _add_windings(self) -> None:
        engine, volts = self._engine, node_volts(self._engine)
        transformer = engine.Transformers
        for name in elements(engine, "transformer"):
            transformer.Name(name)
            tapped: dict[str, list[int]] = defaultdict(list)
            for number in range(transformer.NumWindings()):
                transformer.Wdg(number + 1)
                for span in self._across(number, transformer.IsDelta()):
                    zone = self._zones[span.bus]
                    # By convention the first winding is the primary.
                    if number == 0:
                        zone.drawn.append(span)
                    if self._joins_phases(span):
                        continue
                    zone.earthed = True
                    (legs := tapped[span.bus]).append(span.phase)
                    first, last = (volts[f"{span.bus}.{leg}"] for leg in (legs[0], span.phase))
                    centre = volts.get(f"{span.bus}.{span.other}", 0)
                    apart = abs(np.angle((first - centre) / (last - centre)))
                    if engine.CktElement.NumPhases() == 1 and apart > _OPPOSITE_RADIANS:
                        zone.legs, zone.leg_kv = tuple(legs), transformer.kV()

    def _add_customers(self) -> None:
        engine = self._engine
        for kind in _CUSTOMERS:
            for name in elements(engine, kind):
                spans = self._across(0, engine.Properties.Value("conn").lower() == "delta")
                self.customers[f"{kind}.{name}"] = spans
                for span in spans if kind in LOADS else ():
                    self._loads[span.bus].append(span)
                    self._zones[span.bus].drawn.append(span)
                    # The star point of a three-phase load may be its own.
                    if not self._joins_phases(span) and (len(spans) == 1 or not span.other):
                        self._neutrals[span.bus] = span.other

    def _across(self, terminal: int, delta: bool) -> list[Span]:
        """What the active element is connected across at that terminal, as far as it is live."""
        element = self._engine.CktElement
        bus, count = bus_of(element.BusNames()[terminal]), element.NumPhases()
        nodes, live = _terminals(element)[terminal], self.phases.get(bus, [])
        spans = []
        for at in range(count):
            other = nodes[(at + 1) % max(count, 3)] if delta else nodes[-1]
            ends = sorted({nodes[at], other}, key=lambda node: (node not in live, node))
            if len(ends) == 2 and ends[0] in live:
                spans.append(Span(bus, *ends))
        return spans


def _terminals(element: Engine) -> list[list[int]]:
    """The nodes of the active element's conductors, at each of its terminals."""
    return list(np.reshape(element.NodeOrder(), (element.NumTerminals(), -1)).tolist())
