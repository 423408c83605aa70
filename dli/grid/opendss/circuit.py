"""Building and solving a circuit in OpenDSS."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from dli.errors import InputError, listing
from dli.grid.opendss.engine import Engine, first_line
from dli.grid.opendss.script import FIND_BASES, Script
from dli.numerics.arrays import Phasors

# Nodes with other numbers are neutrals and ground.
PHASES = (1, 2, 3)
# A node below this, in p.u., has only what neighbouring phases induce in it.
_DEAD_PU = 0.3
# OpenDSS stops at 1e-4 p.u. by default, which is too coarse for derivatives by differences.
_SOLVER = "set tolerance=1e-9 maxiterations=500 maxcontroliter=200"
_CONTROLS_UNSETTLED = 485
# With no load, a voltage is within this share of its base: taps span 10%, and a source adds 5%.
_NEAR_BASE = 0.15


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
            if text == FIND_BASES:
                _correct_bases(engine)
    if not engine.Basic.NumCircuits():
        raise InputError("defines no circuit; give the master script, which has New Circuit.NAME")
    engine.Text.Command(_SOLVER)


def _correct_bases(engine: Engine) -> None:
    """OpenDSS picks a bus's base by its first voltage to earth, which on unearthed wires may be
    anything. Where that fits no base, the voltage between two phases picks it.
    """
    volts, bases = node_volts(engine), engine.Settings.VoltageBases()
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        phases = [volts[node] / 1000 for at in PHASES if (node := f"{bus}.{at}") in volts]
        if len(phases) > 1 and not _is_near(abs(phases[0]), engine.Bus.kVBase()):
            kv = abs(phases[0] - phases[1])
            if near := [base for base in bases if _is_near(kv, base)]:
                nearest = near[np.abs(np.subtract(near, kv)).argmin()]
                engine.Text.Command(f'setkvbase bus="{bus}" kvll={nearest}')


def _is_near(kv: float, base: float) -> bool:
    return abs(kv - base) < _NEAR_BASE * base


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


def complex_volts(engine: Engine) -> Phasors:
    """Each node's, to earth."""
    return np.array(engine.Circuit.AllBusVolts(), np.float64).view(complex)


def node_volts(engine: Engine) -> dict[str, complex]:
    return dict(zip(engine.Circuit.AllNodeNames(), complex_volts(engine).tolist(), strict=True))


def per_unit(engine: Engine) -> dict[str, float]:
    """Each node's magnitude to earth."""
    return dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))


def supplied_nodes(engine: Engine) -> list[str]:
    """Each live phase of each bus. After a power flow."""
    circuit, unknown = engine.Circuit, []
    volts = dict(zip(circuit.AllNodeNames(), circuit.AllBusVMag(), strict=True))
    for bus in circuit.AllBusNames():
        circuit.SetActiveBus(bus)
        if not engine.Bus.kVBase() and any(volts.get(f"{bus}.{at}", 0) > 1 for at in PHASES):
            unknown.append(bus)
    if unknown:
        raise InputError(
            f"bus {listing(unknown, 3)} has no base voltage, so p.u. mean nothing there; end the "
            "script with Set VoltageBases=[...] and CalcVoltageBases"
        )
    return [
        name
        for name, pu in per_unit(engine).items()
        if int(name.rpartition(".")[2]) in PHASES and pu > _DEAD_PU
    ]
