"""An OpenDSS circuit's generators and PV systems as agents, and the inverters that are added."""

import math
from collections.abc import Collection, Iterator
from itertools import permutations
from typing import NamedTuple

from dli.grid.model import Generator
from dli.grid.opendss.circuit import PHASES, bus_of, elements, supplied_nodes
from dli.grid.opendss.engine import Engine
from dli.grid.pv import OVERSIZE, AddedPv, unused

# Outside vminpu and vmaxpu, OpenDSS would turn a generator into a fixed impedance.
_CONSTANT_POWER = "model=1 status=fixed vminpu=0.3 vmaxpu=3"
# The controls that set the powers of generators, which the agents replace.
DISPATCHERS = ("invcontrol", "expcontrol", "gendispatcher")
_HOLDS_VOLTAGE = "3"


class Unit(NamedTuple):
    """The generator of constant power that stands in for an agent's element."""

    generator: Generator
    name: str
    p_mw: float
    nodes: list[str]


def pv_commands(engine: Engine, pv: AddedPv) -> Iterator[str]:
    """The commands that add these inverters to a circuit whose power flow is solved."""
    places = _places(supplied_nodes(engine))
    wanted = []
    for site in pv.sites(places):
        bus, phases = bus_of(site.bus), places[site.bus]
        engine.Circuit.SetActiveBus(bus)
        kv = engine.Bus.kVBase() * (math.sqrt(3) if len(phases) > 1 else 1)
        connection = f'bus1="{".".join([bus, *phases])}" phases={len(phases)} conn=wye kv={kv}'
        wanted.append((site.bus.replace(".", "_"), connection, site.kw))
    for name in elements(engine, "load") if pv.share else ():
        kw = (pv.share or 0) * float(engine.Properties.Value("kw")) * engine.Solution.LoadMult()
        if kw > 0 and bus_of(engine.CktElement.BusNames()[0]) in places:
            wanted.append((name, _connection(engine), kw))
    taken = {*engine.Generators.AllNames(), *engine.PVsystems.AllNames()}
    for place, connection, kw in wanted:
        taken.add(name := unused(f"pv_{place}", taken))
        powers = f"kw={kw:.12g} pf=1 kva={OVERSIZE * kw:.12g}"
        yield f'new "generator.{name}" {connection} {powers} {_CONSTANT_POWER}'


def take_over(engine: Engine) -> list[Unit]:
    """Replace each supplied generator and PV system, at the powers that it has reached."""
    buses = set(map(bus_of, supplied_nodes(engine)))
    units: dict[str, Unit] = {}
    taken, commands = set(engine.Generators.AllNames()), []
    for kind in ("generator", "pvsystem"):
        for name in elements(engine, kind):
            if (bus := bus_of(engine.CktElement.BusNames()[0])) not in buses:
                continue
            kw, kvar = (-power for power in engine.CktElement.TotalPowers()[:2])
            rating = float(engine.Properties.Value("kva")) / 1000
            q_min, q_max = (limit / 1000 for limit in _kvar_limits(engine, kind))
            agent = unused(name, units)
            taken.add(stand_in := unused(f"dli_{agent}", taken))
            generator = Generator(agent, bus, kvar / 1000, rating, 0, math.nan, q_min, q_max)
            nodes = [f"{bus}.{at}" for at in engine.CktElement.NodeOrder() if at in PHASES]
            units[agent] = Unit(generator, stand_in, kw / 1000, nodes)
            commands += [
                f'disable "{kind}.{name}"',
                f'new "generator.{stand_in}" {_connection(engine)} kw={kw} kvar={kvar} '
                + _CONSTANT_POWER,
            ]
    commands += [f'disable "{k}.{name}"' for k in DISPATCHERS for name in elements(engine, k)]
    for command in commands:
        engine.Text.Command(command)
    return list(units.values())


def _places(nodes: Collection[str]) -> dict[str, tuple[str, ...]]:
    """The phases that each name stands for: `675` for all of that bus, `675.1.3` for two."""
    places: dict[str, tuple[str, ...]] = {}
    for bus in dict.fromkeys(map(bus_of, nodes)):
        places[bus] = phases = tuple(str(at) for at in PHASES if f"{bus}.{at}" in nodes)
        for count in range(1, len(phases) + 1):
            places |= {".".join([bus, *some]): some for some in permutations(phases, count)}
    return places


def _connection(engine: Engine) -> str:
    """The active element's, as properties."""
    stated = " ".join(f"{name}={engine.Properties.Value(name)}" for name in ("conn", "kv"))
    element = engine.CktElement
    return f'phases={element.NumPhases()} bus1="{element.BusNames()[0]}" {stated}'


def _kvar_limits(engine: Engine, kind: str) -> tuple[float, float]:
    value = engine.Properties.Value
    if kind == "pvsystem":
        return -float(value("kvarmaxabs")), float(value("kvarmax"))
    # OpenDSS uses a generator's limits only where it holds a voltage.
    if value("model") == _HOLDS_VOLTAGE:
        return float(value("minkvar")), float(value("maxkvar"))
    return math.nan, math.nan
