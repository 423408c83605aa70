"""Reading a solved circuit's voltages and currents."""

from collections.abc import Iterator, Mapping

import numpy as np

from dli.grid.model import Branch, Layout
from dli.grid.opendss.circuit import PHASES, bus_of, complex_volts, elements
from dli.grid.opendss.connections import Span
from dli.grid.opendss.engine import Engine
from dli.numerics.arrays import Phasors, Vector

_RATED = ("line", "transformer", "autotrans")


class Meters:
    """Reads a circuit whose elements no longer change. Made after a power flow."""

    def __init__(self, engine: Engine, nominal_kv: Mapping[Span, float]) -> None:
        self._engine = engine
        place = {name: at for at, name in enumerate(engine.Circuit.AllNodeNames())}
        # Earth comes after all nodes.
        self._ends = np.array(
            [[place.get(f"{bus}.{at}", len(place)) for at in ends] for bus, *ends in nominal_kv]
        ).T
        self._nominal_volts = 1000 * np.array(list(nominal_kv.values()))
        nodes, node_buses = map(str, nominal_kv), tuple(span.bus for span in nominal_kv)
        buses, element = set(node_buses), engine.CktElement
        branches: list[Branch] = []
        # For each terminal: its branch, its place among all conductors, and its rating in A.
        terminals: list[tuple[int, int, float]] = []
        offset = 0
        for name in engine.PDElements.AllNames():
            engine.Circuit.SetActiveElement(name)
            start, *others = map(bus_of, element.BusNames())
            ends = [bus for bus in dict.fromkeys(others) if bus != start and bus in buses]
            if ends and start in buses and element.Enabled() and not _is_open(element):
                amperes = element.NormalAmps()
                terminals += [(len(branches), offset + at, amperes) for at in _rated(element)]
                branches += [Branch(name.lower(), start, end) for end in ends]
            offset += element.NumConductors() * element.NumTerminals()
        table = np.reshape(terminals, (-1, 3))
        self._conductors, self._amperes = table[:, 1].astype(np.int64), table[:, 2]
        supplies = {bus_of(element.BusNames()[0]) for _ in elements(engine, "vsource")}
        self.layout = Layout(
            tuple(nodes), node_buses, tuple(branches), table[:, 0].astype(np.int64), supplies
        )

    def voltages(self) -> Vector:
        phases, others = np.append(complex_volts(self._engine), 0)[self._ends]
        across = phases - others
        # Unlike `abs`, this rounds as OpenDSS's own magnitudes do.
        return np.asarray(np.sqrt(across.real**2 + across.imag**2) / self._nominal_volts)

    def currents(self) -> Phasors:
        """As in `Reading`."""
        branches = self._engine.PDElements
        amperes, powers = (
            np.array(values, np.float64).view(complex)[self._conductors]
            for values in (branches.AllCurrents(), branches.AllPowers())
        )
        return np.asarray(np.abs(amperes) / self._amperes * np.exp(1j * np.angle(powers)))


def _is_open(element: Engine) -> bool:
    phases = range(1, element.NumPhases() + 1)
    return any(all(element.IsOpen(end, phase) for phase in phases) for end in (1, 2))


def _rated(element: Engine) -> Iterator[int]:
    """Where each phase is among the element's conductors. A transformer is rated at its start."""
    kind = element.Name().partition(".")[0].lower()
    if kind in _RATED and element.NormalAmps() > 0:
        for at, node in enumerate(element.NodeOrder()[: element.NumPhases()]):
            if node in PHASES:
                yield from (at, at + element.NumConductors()) if kind == "line" else (at,)
