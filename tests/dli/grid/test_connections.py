"""Voltages as the customers have them, against OpenDSS's own complex voltages."""

import csv

import numpy as np
import pytest

import dli
from dli.grid.baselines import LocalCurves
from dli.grid.opening import open_grid
from dli.grid.pv import AddedPv
from dli.grid.ratings import limits_table
from tests.dli.grid.engine import across, solved, voltages_of

# Two single-phase boosters shift the star point, so that voltages to earth are far apart.
THREE_WIRE = """\
new circuit.mine basekv=33 bus1=grid mvasc3=500 mvasc1=500
new transformer.main buses=[grid a] conns=[delta {secondary}] kvs=[33 6.6] kvas=[4000 4000] xhl=5
new transformer.up1 phases=1 buses=[a.1.2 b.1.2] kvs=[6.6 6.6] kvas=[2000 2000] xhl=0.2 tap=1.04
new transformer.up2 phases=1 buses=[a.3.2 b.3.2] kvs=[6.6 6.6] kvas=[2000 2000] xhl=0.2 tap=1.04
new line.tie phases=1 bus1=a.2 bus2=b.2 r1=0.001 x1=0.001 r0=0.001 x0=0.001
new line.out bus1=b bus2=c r1=1.5 x1=1 r0=3 x0=3 c1=300 c0=300
new load.hoist bus1=c conn=delta kv=6.6 kw=200 pf=0.95 vmaxpu=2
new load.fan bus1=c.3.1 phases=1 conn=delta kv=6.6 kw=60 pf=0.95 vmaxpu=2
set voltagebases=[33 6.6]
calcv
"""
FOUR_WIRE = """\
new circuit.street basekv=10 bus1=grid
new transformer.main buses=[grid a.1.2.3.4] conns=[delta wye] kvs=[10 0.4] kvas=[400 400] xhl=4
new reactor.rod phases=1 bus1=a.4 r=0.5 x=0
new linecode.cable nphases=4 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.1|0.01 0.1|0.01 0.01 0.1|0.01 0.01 0.01 0.1]
~ xmatrix=[0.12|0.1 0.12|0.1 0.1 0.12|0.1 0.1 0.1 0.12]
new line.one bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=cable
new line.two bus1=b.1.2.3.4 bus2=c.1.2.3.4 linecode=cable
new load.flat bus1=c.2.4 phases=1 kv=0.23 kw=2 pf=1 vmaxpu=2
new load.shop bus1=b.2.4 phases=1 kv=0.23 kw=2 pf=1 vmaxpu=2
set voltagebases=[10 0.4]
calcv
"""
SPLIT_PHASE = """\
new circuit.ranch basekv=12.47 bus1=grid
new transformer.pole phases=1 windings=3 buses=[grid.1 a.1.0 a.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new load.lamp bus1=a.1 phases=1 kv=0.12 kw=9
new load.oven bus1=a.1.2 phases=1 kv=0.24 kw=12
"""
HIGH_LEG = """\
new transformer.power phases=1 buses=[grid.3 a.3.1] kvs=[7.2 0.24] kvas=[25 25] xhl=2
new load.saw bus1=a conn=delta kv=0.24 kw=6
"""


def pairs(*buses):
    return [f"{bus}.{pair}" for bus in buses for pair in ("1.2", "1.3", "2.3")]


def phases(*buses, to=""):
    return [f"{bus}.{phase}{to}" for bus in buses for phase in "123"]


@pytest.fixture
def opened(tmp_path):
    def open_script(text, table):
        (tmp_path / "grid.dss").write_text(text)
        (tmp_path / "pv.csv").write_text(f"bus,kw\n{table}")
        return open_grid(str(tmp_path / "grid.dss"), AddedPv(table=tmp_path / "pv.csv"))

    return open_script


def inverter(name, connection, kw, kvar=0):
    return f"new generator.{name} bus1={connection} kw={kw} kvar={kvar} vminpu=0.1 vmaxpu=3"


@pytest.mark.parametrize("secondary", ["delta", "wye"])
def test_three_wires_are_read_and_fed_between_phases_whether_earthed_or_not(opened, secondary):
    text = THREE_WIRE.format(secondary=secondary)
    found = voltages_of(opened(text, "b,100\nc.2.3,150"))
    own = solved(
        text,
        inverter("b", "b conn=delta kv=6.6", 100),
        inverter("c", "c.2.3 phases=1 conn=delta kv=6.6", 150),
    )
    # Where nothing is earthed, OpenDSS itself takes 33 kV for the base of these buses.
    expected = {name: across(own, name, 6600) for name in pairs("a", "b", "c")}
    expected |= {name: across(own, name) for name in phases("grid")}
    assert found == pytest.approx(expected, abs=1e-6)
    with pytest.raises(dli.InputError, match=r"c\.1 has no neutral"):
        opened(text, "b,100\nc.1,150")


def test_a_generator_in_wye_on_unearthed_wires_is_read_between_phases(opened):
    text = THREE_WIRE.format(secondary="delta") + "new generator.mill bus1=c kv=6.6 kw=0.1\n"
    grid = opened(text, "b,100")
    assert grid.own_nodes[0] == pairs("c")
    assert list(grid.layout.nodes) == [*phases("grid"), *pairs("a", "b", "c")]


def test_four_wires_are_read_and_fed_against_the_neutral(opened):
    found = voltages_of(opened(FOUR_WIRE, "a,30\nb.2.4,3\nc.1,12"))
    own = solved(
        FOUR_WIRE,
        inverter("a", "a.1.2.3.4 kv=0.4", 30),
        inverter("b", "b.2.4 phases=1 kv=0.23", 3),
        inverter("c", "c.1.4 phases=1 kv=0.23", 12),
    )
    names = [*phases("grid"), *phases("a", "b", "c", to=".4")]
    assert found == pytest.approx({name: across(own, name) for name in names}, abs=1e-6)
    assert found["c.1.4"] > across(own, "c.1") + 0.03


@pytest.mark.parametrize("base_kv", [0.12 * 3**0.5, 0.24])
@pytest.mark.parametrize("high_leg", [False, True])
def test_a_centre_tap_gives_120_and_240_volts_under_either_base(opened, base_kv, high_leg):
    text = SPLIT_PHASE + HIGH_LEG * high_leg + f"set voltagebases=[12.47 {base_kv}]\ncalcv\n"
    found = voltages_of(opened(text, "a.1,2\na.2,4"))
    own = solved(text, *(inverter(n, f"a.{n} phases=1 kv=0.12", 2 * n) for n in (1, 2)))
    expected = {name: across(own, name) for name in phases("grid")}
    expected |= {name: across(own, name, 120) for name in ("a.1", "a.2")}
    expected |= {name: across(own, name, 240) for name in pairs("a")[: 3 if high_leg else 1]}
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("closed_loop", [False, True])
def test_the_agents_hold_the_voltage_that_the_houses_have(checked, tmp_path, closed_loop):
    (tmp_path / "grid.dss").write_text(FOUR_WIRE)
    _, check = checked(str(tmp_path / "grid.dss"), share=8, closed_loop=closed_loop)
    with (tmp_path / "run/inverters.csv").open() as file:
        rows = list(csv.DictReader(file))
    for time, least, most in (("before", 1.07, 1.2), ("after", 1.0499, 1.0501)):
        powers = [[1000 * float(r[k]) for k in (f"p_{time}_mw", f"q_{time}_mvar")] for r in rows]
        added = (
            inverter(row["id"], f"{row['bus']}.2.4 phases=1 kv=0.23", *power)
            for row, power in zip(rows, powers, strict=True)
        )
        own = solved(FOUR_WIRE, *added)
        assert least < across(own, "c.2.4") < most
        assert across(own, "c.2") < across(own, "c.2.4") - 0.005
    assert check.baselines["ac_optimum"].v_max == pytest.approx(1.05, abs=1e-4)


def test_the_local_curves_follow_each_inverters_own_terminals(opened):
    grid = opened(FOUR_WIRE, "b.1,5\nc.1,20")
    u = LocalCurves(grid, limits_table(grid)[0]).decide(0, grid.solve())
    kw, kvar = [5, 20] + 1000 * u[0::2], 1000 * u[1::2]
    places = ("b.1.4", "c.1.4")
    own = solved(
        FOUR_WIRE,
        *(inverter(n, f"{at} phases=1 kv=0.23", kw[n], kvar[n]) for n, at in enumerate(places)),
    )
    near, far = (across(own, place) for place in places)
    assert 1.02 < near < 1.06 < far < 1.08
    assert kvar == pytest.approx(
        -0.44 * np.array([5.5, 22]) * ([near, far] - np.array(1.02)) / 0.06, abs=1e-3
    )
    # Volt-watt falls from the 20 kW of the panels, and not from the 22 kVA of the inverter.
    assert kw == pytest.approx([5, 20 * (1.10 - far) / 0.04], abs=1e-3)
