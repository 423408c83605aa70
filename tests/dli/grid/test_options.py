"""Each option changes every kind of element, just as if the user had edited the grid."""

from itertools import repeat

import numpy as np
import pandapower as pp
import pytest

from dli.grid.opening import open_grid, quietly, reopen
from dli.grid.pv import AddedPv
from tests.dli.grid.engine import across, solved, voltages_of

CIRCUIT = """\
new circuit.valley basekv=20 bus1=a
new wiredata.bare rac=0.8 runits=km gmrac=0.3 gmrunits=cm diam=0.9 radunits=cm
new linespacing.arm nconds=3 nphases=3 x=[-0.8 0 0.8] h=[8 8.5 8] units=m
new linegeometry.pole nconds=3 nphases=3 spacing=arm wires=[bare bare bare]
new linecode.cable r1=0.5 x1=0.2 r0=1 x0=0.8 units=km
new line.first bus1=a bus2=b r1=0.5 x1=0.4 length={first} units=km
new line.second bus1=b bus2=c {line} length={second} units=km
new generator.hill bus1=b kv=20 kw={sun} pf=1 kva=900 vmaxpu=2
new pvsystem.barn bus1=c kv=20 pmpp={sun} kva=900 vmaxpu=2
{load}
set voltagebases=[20] loadmult=0.8
calcv
solve
"""
LINES = [
    "linecode=cable",
    "rmatrix=[0.5|0.1 0.5|0.1 0.1 0.5] xmatrix=[0.6|0.2 0.6|0.2 0.2 0.6]",
    "geometry=pole",
    "spacing=arm wires=[bare bare bare]",
]
# Each takes the factor on its power.
LOADS = {
    **{
        f"{status} model {model}": lambda f, how=f"status={status} model={model}": (
            f"new load.works bus1=c kv=20 kw={900 * f} kvar={300 * f} {how}"
        )
        for status, model in [("variable", 1), ("fixed", 1), ("exempt", 2), ("fixed", 3)]
    },
    "kva": lambda f: f"new load.works bus1=c kv=20 kva={1000 * f} pf=-0.9 status=fixed",
    "allocated": lambda f: (
        f"new load.works bus1=c kv=20 xfkva={1000 * f} pf=1 allocationfactor=0.9 status=exempt"
    ),
    "motor": lambda f: f"new indmach012.works bus1=c kv=20 kw={900 * f} kva=1500",
}
ELEMENTS = {
    "load": lambda net, f: pp.create_load(net, 2, 0.9 * f, 0.3 * f),
    "motor": lambda net, f: pp.create_motor(
        net, 2, 1.8 * f, 0.85, efficiency_percent=80, loading_percent=80, scaling=0.5
    ),
    "asymmetric_load": lambda net, f: pp.create_asymmetric_load(
        net, 2, *f * np.array([0.3, 0.6, 0.9, 0.1, 0.2, 0.4]), scaling=0.5
    ),
    "ward": lambda net, f: pp.create_ward(net, 2, 0.9 * f, 0.3 * f, 0, 0),
    "ward of impedance": lambda net, f: pp.create_ward(net, 2, 0.4 * f, 0, 0.5 * f, 0.2 * f),
    "xward": lambda net, f: pp.create_xward(net, 2, *f * np.array([0.6, 0.2, 0.3, 0.1]), 1, 90, 1),
}


def circuit(load="", line=LINES[0], length=1, sun=1):
    return CIRCUIT.format(first=3 * length, second=4 * length, line=line, sun=800 * sun, load=load)


def network(element, load=1, sun=1):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 4, 0.6, 0.4, 0, 0.2)
    pp.create_sgens(net, [1, 2], 0.8 * sun)
    pp.create_asymmetric_sgen(net, 1, 0.1 * sun, 0.2 * sun, 0.3 * sun, 0.05)
    ELEMENTS[element](net, load)
    return net


def pandapowers(net):
    with quietly():
        pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy()


@pytest.fixture
def opened(tmp_path):
    """With a profile of one row: 30% of the load, and half the generation."""
    (tmp_path / "day.csv").write_text("load,generation\n0.3,0.5\n")

    def open_source(source, share=None, profile=str(tmp_path / "day.csv")):
        if isinstance(source, str):
            (path := tmp_path / "grid.dss").write_text(source)
        else:
            pp.to_json(source, str(path := tmp_path / "grid.json"))
        return open_grid(str(path), AddedPv(share), profile)

    with quietly():
        yield open_source


def assert_same(grid, script):
    own, found = solved(script), voltages_of(grid)
    assert found == pytest.approx({name: across(own, name) for name in found}, abs=1e-6)


@pytest.mark.parametrize("line", LINES)
def test_a_model_error_changes_every_kind_of_line(opened, line):
    grid = opened(circuit(line=line), profile=None)
    assert_same(grid.altered(repeat(1.4), loaded=True), circuit(line=line, length=1.4))


@pytest.mark.parametrize("kind", LOADS)
def test_a_profile_and_a_share_reach_every_kind_of_load_in_opendss(opened, kind):
    script = circuit(LOADS[kind](1))
    assert_same(opened(script), circuit(LOADS[kind](0.3), sun=0.5))
    grid = opened(script, share=2, profile=None)
    added = grid.available(0)[[each.id for each in grid.generators].index("pv_works")]
    assert added == pytest.approx(2 * 0.9 * (0.8 if "variable" in kind else 1))


@pytest.mark.parametrize("load", [*(each(1) for each in LOADS.values()), "storage"])
def test_the_closed_loops_model_knows_no_power_in_opendss(opened, load):
    if load == "storage":
        load = "new storage.cell bus1=c kv=20 kwrated=500 kva=500 kwhrated=900 state=discharging"
    unloaded = opened(circuit(load)).altered(repeat(1), loaded=False)
    assert_same(unloaded, circuit(sun=0))


@pytest.mark.parametrize("element", ELEMENTS)
def test_a_profile_and_a_share_reach_every_kind_of_element_in_pandapower(opened, element):
    grid = opened(network(element))
    expected = pandapowers(network(element, load=0.3, sun=0.5))
    assert grid.solve().voltages == pytest.approx(expected, abs=1e-7)
    assert opened(network(element), 2, None).available(0) == pytest.approx([0.8, 0.8, 2 * 0.9])


def test_a_stored_profile_from_before_motors_were_scaled_still_fits(opened, tmp_path):
    opened(network("motor")).save(tmp_path / "saved.json")
    grid = reopen(tmp_path / "saved.json", ["sgen0", "sgen1"], np.array([[0.1, 0.2]]))
    net = network("motor")
    net.sgen.p_mw = [0.1, 0.2]
    assert grid.solve().voltages == pytest.approx(pandapowers(net), abs=1e-7)
