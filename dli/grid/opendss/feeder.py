"""An OpenDSS circuit as a `Grid`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from dli.errors import InputError, listing
from dli.grid.model import Grid, Reading, require_agents
from dli.grid.opendss import circuit
from dli.grid.opendss.connections import LOADS, Connections, Span
from dli.grid.opendss.engine import new_engine
from dli.grid.opendss.generators import DISPATCHERS, follows_load_mult, pv_commands, take_over
from dli.grid.opendss.meters import Meters
from dli.grid.opendss.reference import require_agreement
from dli.grid.opendss.script import Command, Script, read_script
from dli.grid.pv import AddedPv
from dli.numerics.arrays import Matrix, Phasors, Vector

# The step of the central differences, as a share of the largest generator's rating.
_STEP = 0.01
_SWITCHING = ("capcontrol", "swtcontrol", "storagecontroller", "fuse", "relay", "recloser")
# What OpenDSS gives a line whose script states no rating.
_DEFAULT_AMPERES = 400
_NOTICEABLE_PU = 1e-4


class OpenDssGrid(Grid):
    """In each period, the circuit's own controls settle with no agent acting, and are then held.

    A profile's rows are factors of (load, generation).
    """

    file = "grid.opendss.zip"
    package = "opendssdirect"

    def __init__(self, script: Script, ids: Sequence[str] | None, profile: Matrix | None) -> None:
        """`ids` are the agents in their order. None stands for all that can be."""
        if profile is not None and profile.shape[1] != 2:
            raise InputError("does not fit the grid; import again", key="problem.profile")
        self._script, self.profile, self._engine = script, profile, new_engine()
        circuit.build(self._engine, script)
        circuit.solve(self._engine)
        self._notes = list(self._assumed())
        as_scripted = circuit.per_unit(self._engine)
        units = {unit.generator.id: unit for unit in take_over(self._engine)}
        require_agents(list(units))
        if strangers := [name for name in ids or () if name not in units]:
            raise InputError(f"the grid has no generator for the agents {listing(strangers)}")
        self._units = [units[name] for name in ids or units]
        self.generators = [unit.generator for unit in self._units]
        self._period: int | None = None
        self._hold_controls()
        connections = Connections(self._engine)
        spans = connections.spans()
        self._meters = Meters(self._engine, {s: connections.nominal_kv(s) for s in spans})
        self.layout = self._meters.layout
        self.own_nodes = [
            list(map(str, connections.read_at(f"generator.{unit.name}"))) for unit in self._units
        ]
        self._notes[:0] = self._on_voltages(spans, as_scripted)

    @classmethod
    def read(cls, path: Path, pv: AddedPv, profile: Matrix | None) -> Self:
        """From a user's script."""
        script = read_script(path)
        engine = new_engine()
        circuit.build(engine, script)
        circuit.solve(engine)
        require_agreement(engine, script)
        if pv != AddedPv():
            script.commands += map(Command, pv_commands(engine, pv))
        return cls(script, None, profile)

    def read_to_earth(self) -> None:
        engine = self._engine
        nominal_kv: dict[Span, float] = {}
        for bus, phases in Connections(engine).phases.items():
            engine.Circuit.SetActiveBus(bus)
            nominal_kv |= {Span(bus, phase): engine.Bus.kVBase() for phase in phases}
        self._meters = Meters(engine, nominal_kv)
        self.layout = self._meters.layout

    def available(self, period: int) -> Vector:
        factor = 1.0 if self.profile is None else float(self._profile_at(period)[1])
        return np.array([factor * unit.p_mw for unit in self._units])

    def altered(self, line_factors: Iterator[float], loaded: bool) -> "OpenDssGrid":
        engine, edits = self._engine, []
        for name, factor in zip(circuit.elements(engine, "line"), line_factors, strict=False):
            length = factor * float(engine.Properties.Value("length"))
            edits.append(Command(f'edit "line.{name}" length={length!r}'))
        # A line from a geometry or a spacing keeps its impedance until it is solved at another
        # frequency. In a direct solution, no control acts.
        hertz = engine.Solution.Frequency()
        renewal = f"set frequency={2 * hertz}", "_solvedirect", f"set frequency={hertz}", "init"
        edits += map(Command, renewal)
        # No factor brings the powers of these to 0.
        for kind in () if loaded else ("storage", "indmach012"):
            edits += [Command(f'disable "{kind}.{n}"') for n in circuit.elements(engine, kind)]
        script = replace(self._script, commands=[*self._script.commands, *edits])
        profile = self.profile if loaded else np.zeros((1, 2))
        return OpenDssGrid(script, [each.id for each in self.generators], profile)

    def assumptions(self, v_min: float, v_max: float) -> list[str]:
        return self._notes

    def save(self, path: Path) -> None:
        self._script.save(path)

    def _flow(self, period: int, u: Vector) -> Reading:
        if self.profile is not None and period != self._period:
            self._enter(period, self._profile_at(period)[0])
        self._powers = self._uncontrolled(period) + u.reshape(-1, 2)
        self._set(self._powers)
        circuit.forget_solution(self._engine)
        circuit.solve(self._engine)
        return Reading(self._meters.voltages(), self._meters.currents())

    def sensitivities(self, with_currents: bool) -> tuple[Matrix, Phasors]:
        """By differences, which follow OpenDSS's own models of loads and transformers."""
        step = _STEP * max(generator.rating_mva for generator in self.generators)
        voltages, currents = [], []
        for agent, powers in enumerate(self._powers):
            for change in step * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
                self._set_one(agent, *(powers + change))
                circuit.solve(self._engine)
                voltages.append(self._meters.voltages())
                currents.append(self._meters.currents() if with_currents else np.zeros(0, complex))
            self._set_one(agent, *powers)

        def slopes(values: Sequence[Vector | Phasors]) -> np.ndarray:
            return np.moveaxis(np.subtract(values[0::2], values[1::2]), 0, -1) / (2 * step)

        return slopes(voltages), slopes(currents)

    def _enter(self, period: int, load_factor: float) -> None:
        """Start again from the script, so that the taps do not depend on the periods before."""
        engine, self._period = self._engine, None
        circuit.build(engine, self._script)
        circuit.solve(engine)
        take_over(engine)
        self._scale_loads(load_factor)
        self._set(self._uncontrolled(period))
        circuit.solve(engine)
        self._hold_controls()
        self._period = period

    def _scale_loads(self, factor: float) -> None:
        engine = self._engine
        engine.Solution.LoadMult(engine.Solution.LoadMult() * factor)
        for kind in LOADS:
            for name in circuit.elements(engine, kind):
                if not follows_load_mult(engine, kind):
                    keys = ("kw", "kvar") if kind == "load" else ("kw",)
                    powers = [f"{k}={factor * float(engine.Properties.Value(k))}" for k in keys]
                    engine.Text.Command(f'edit "{kind}.{name}" {" ".join(powers)}')

    def _hold_controls(self) -> None:
        self._engine.Text.Command("set controlmode=off")
        circuit.solve(self._engine)

    def _uncontrolled(self, period: int) -> Matrix:
        return np.column_stack([self.available(period), [each.q_mvar for each in self.generators]])

    def _set(self, powers: Matrix) -> None:
        for agent, (p_mw, q_mvar) in enumerate(powers):
            self._set_one(agent, p_mw, q_mvar)

    def _set_one(self, agent: int, p_mw: float, q_mvar: float) -> None:
        generators = self._engine.Generators
        generators.Name(self._units[agent].name)
        # In this order, because setting kW keeps the power factor.
        generators.kW(1000 * p_mw)
        generators.kvar(1000 * q_mvar)

    def _on_voltages(self, spans: Sequence[Span], as_scripted: dict[str, float]) -> Iterator[str]:
        if named := [str(span) for span in spans if span.other]:
            yield (
                "these voltages are read between two conductors, as the customers are connected: "
                + listing(named, 3)
            )
        replaced = circuit.per_unit(self._engine)
        moved = max(abs(pu - as_scripted[node]) for node, pu in replaced.items())
        if moved > _NOTICEABLE_PU:
            yield (
                "the agents' generators deliver the same power on each of their phases, which "
                f"moves a voltage by {moved:.4f} p.u. from OpenDSS's own solution"
            )

    def _assumed(self) -> Iterator[str]:
        engine = self._engine

        def names(*kinds: str) -> list[str]:
            return [f"{kind}.{name}" for kind in kinds for name in circuit.elements(engine, kind)]

        taps = [
            f"{name} at {engine.Properties.Value('tapnum')}"
            for name in circuit.elements(engine, "regcontrol")
        ]
        if taps and self.profile is None:
            yield f"the regulators settle before the agents act, and then stay: {listing(taps, 3)}"
        elif taps:
            yield "the regulators settle in each period before the agents act, and then stay"
        if held := names(*_SWITCHING):
            yield f"these act before the agents do, and not after: {listing(held, 3)}"
        if replaced := names(*DISPATCHERS):
            yield f"the agents take over from {listing(replaced, 3)}, at the powers reached"
        if storage := names("storage"):
            yield f"the agents do not control {listing(storage, 3)}"
        lines = circuit.elements(engine, "line")
        if unrated := [n for n in lines if engine.CktElement.NormalAmps() == _DEFAULT_AMPERES]:
            yield (
                f"OpenDSS's default rating of {_DEFAULT_AMPERES} A is used for line "
                f"{listing(unrated, 3)}; if their loading matters, state normamps"
            )
        rerated: dict[int, list[str]] = {}
        for kind in ("transformer", "autotrans"):
            for name in circuit.elements(engine, kind):
                nameplate = float(engine.Properties.Value("kvas").strip("[ ").split(",")[0])
                percent = round(100 * float(engine.Properties.Value("normhkva")) / nameplate)
                rerated.setdefault(percent, []).append(name)
        for percent in sorted(rerated.keys() - {100}):
            yield (
                f"a loading of 100% is {percent}% of the nameplate kVA for transformer "
                f"{listing(rerated[percent], 3)}; to change that, state normhkva"
            )
        supplied = set(map(circuit.bus_of, circuit.supplied_nodes(engine)))
        if dead := [bus for bus in engine.Circuit.AllBusNames() if bus not in supplied]:
            yield f"no supply reaches bus {listing(dead, 3)}, so all that stands there is left out"
        if self._script.skipped:
            skipped = listing(self._script.skipped, 12)
            yield f"one steady power flow is solved, and these are not carried out: {skipped}"
