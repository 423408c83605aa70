"""Building and solving a circuit in OpenDSS, and reading its voltages and currents."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from dli.errors import InputError, listing
from dli.grid.model import Branch, Layout
from dli.grid.opendss.engine import Engine, first_line
from dli.grid.opendss.script import Script
from dli.numerics.arrays import Phasors, Vector

# Nodes with other numbers are neutrals and ground.
PHASES = (1, 2, 3)
# A node below this, in p.u., has only what neighbouring phases induce in it.
_DEAD_PU = 0.3
# OpenDSS stops at 1e-4 p.u. by default, which is too coarse for derivatives by differences.
_SOLVER = "set tolerance=1e-9 maxiterations=500 maxcontroliter=200"
_RATED = ("line", "transformer", "autotrans")
_CONTROLS_UNSETTLED = 485


def build(engine: Engine, script: Script) -> None:
    """Replace the engine's circuit with the script's."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in script.data.items():
            Path(scratch, name).write_bytes(content)
        engine.Text.Command("clear")
        engine.Basic.DataPath(scratch)
        for text, file, line in script.commands:
            try:
                engine.Text.Command(text)
            except DSSException as error:
                # `solve` allows the controls more iterations than a script does.
                if error.args[0] != _CONTROLS_UNSETTLED:
                    message = f"OpenDSS says: {first_line(error)}"
                    raise InputError(message, file=file, key=f"line {line}") from None
    if not engine.Basic.NumCircuits():
        raise InputError("defines no circuit; give the master script, which has New Circuit.NAME")
    engine.Text.Command(_SOLVER)


def solve(engine: Engine) -> None:
    """One steady power flow, in which the controls act unless they are switched off."""
    try:
        engine.Solution.Solve()
    except DSSException as error:
        if error.args[0] == _CONTROLS_UNSETTLED:
            raise InputError(
                "the regulators and capacitor controls do not settle; widen their bands, or fix "
                "the taps and add Set ControlMode=Off"
            ) from None
        raise InputError(f"the AC power flow fails: {first_line(error)}") from None
    if not engine.Solution.Converged():
        raise InputError("the AC power flow does not converge; check the powers and impedances")


def forget_solution(engine: Engine) -> None:
    """Make the next power flow independent of those before it, down to the last bit."""
    engine.YMatrix.SolutionInitialized(False)


def elements(engine: Engine, kind: str) -> Iterator[str]:
    """The names of a class's enabled elements. Each is the active one while it is yielded."""
    engine.Basic.SetActiveClass(kind)
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
        engine.Circuit.SetActiveElement(f"{kind}.{name}")
        if engine.CktElement.Enabled():
            yield name


def bus_of(connection: str) -> str:
    return connection.partition(".")[0].lower()


def supplied_nodes(engine: Engine) -> dict[str, int]:
    """Each live phase of each bus, with its place among all nodes. After a power flow."""
    circuit, unknown = engine.Circuit, []
    names = circuit.AllNodeNames()
    volts = dict(zip(names, circuit.AllBusVMag(), strict=True))
    for bus in circuit.AllBusNames():
        circuit.SetActiveBus(bus)
        if not engine.Bus.kVBase() and any(volts.get(f"{bus}.{at}", 0) > 1 for at in PHASES):
            unknown.append(bus)
    if unknown:
        raise InputError(
            f"bus {listing(unknown, 3)} has no base voltage, so p.u. mean nothing there; end the "
            "script with Set VoltageBases=[...] and CalcVoltageBases"
        )
    return {
        name: at
        for at, (name, pu) in enumerate(zip(names, circuit.AllBusMagPu(), strict=True))
        if int(name.rpartition(".")[2]) in PHASES and pu > _DEAD_PU
    }


class Meters:
    """Reads a circuit whose elements no longer change. Made after a power flow."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        nodes = supplied_nodes(engine)
        self._nodes = list(nodes.values())
        node_buses = tuple(map(bus_of, nodes))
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
        return np.array(self._engine.Circuit.AllBusMagPu())[self._nodes]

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
