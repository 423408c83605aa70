"""An OpenDSS circuit's generators and PV systems as agents, and the inverters that are added."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from typing import NamedTuple

from dli.errors import InputError
from dli.grid.model import Generator
from dli.grid.opendss.circuit import bus_of, elements, supplied_nodes
from dli.grid.opendss.connections import LOADS, Connections, Span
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


def pv_commands(engine: Engine, pv: AddedPv) -> Iterator[str]:
    """The commands that add these inverters to a circuit whose power flow is solved."""
    connections = Connections(engine)
    places, wanted = _places(connections), []
    for site in pv.sites(places):
        connection = _like_the_loads(connections, bus_of(site.bus), places[site.bus])
        wanted.append((site.bus.replace(".", "_"), connection, site.kw))
    for kind in LOADS if pv.share else ():
        for name in elements(engine, kind):
            factor = engine.Solution.LoadMult() if follows_load_mult(engine, kind) else 1
            kw = (pv.share or 0) * float(engine.Properties.Value("kw")) * factor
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
            rated = float(engine.Properties.Value("pmpp" if kind == "pvsystem" else "kw")) / 1000
            generator = Generator(agent, bus, kvar / 1000, rating, 0, math.nan, q_min, q_max, rated)
            units[agent] = Unit(generator, stand_in, kw / 1000)
            commands += [
                f'disable "{kind}.{name}"',
                f'new "generator.{stand_in}" {_connection(engine)} kw={kw} kvar={kvar} '
                + _CONSTANT_POWER,
            ]
    commands += [f'disable "{k}.{name}"' for k in DISPATCHERS for name in elements(engine, k)]
    for command in commands:
        engine.Text.Command(command)
    return list(units.values())


def follows_load_mult(engine: Engine, kind: str) -> bool:
    """Whether the active element does. A motor does not, nor a load that is fixed or exempt."""
    return kind == "load" and bool(engine.Properties.Value("status").lower() == "variable")


def _places(connections: Connections) -> dict[str, tuple[int, ...]]:
    """The phases that each name stands for: `675` for all of that bus, `675.1.3` for two."""
    places: dict[str, tuple[int, ...]] = {}
    for bus, phases in connections.phases.items():
        places[bus] = tuple(sorted(phases))
        ends = [""] + [f".{neutral}" for neutral in [connections.neutral(bus)] if neutral]
        for count, end in product(range(1, len(phases) + 1), ends):
            for some in permutations(phases, count):
                places[".".join(map(str, [bus, *some])) + end] = some
    return places


def _like_the_loads(connections: Connections, bus: str, phases: Sequence[int]) -> str:
    """The properties that connect an inverter to these phases."""
    has_neutral = set(phases) <= set(connections.to_neutral(bus))
    nodes, count = ".".join(map(str, [bus, *phases])), len(phases)
    if count > 1 and (connections.is_delta(bus) or not has_neutral):
        kv = connections.nominal_kv(Span(bus, *phases[:2]))
        return f'bus1="{nodes}" phases={1 if count == 2 else count} conn=delta kv={kv}'
    if not has_neutral:
        raise InputError(
            f"bus {nodes} has no neutral to connect an inverter to; name two phases, or all "
            f"of them as {bus}",
            key="--pv",
        )
    neutral = connections.neutral(bus)
    kv = connections.nominal_kv(Span(bus, phases[0], neutral)) * (math.sqrt(3) if count > 1 else 1)
    return f'bus1="{nodes}.{neutral}" phases={count} conn=wye kv={kv}'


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
