import copy
import shutil

import pytest

import dli
from dli.grid.importing import Options, import_grid
from dli.grid.linear import Limits
from dli.grid.pv import AddedPv


@pytest.fixture(scope="session")
def _feeder():
    import pandapower as pp

    net = pp.create_empty_network()
    for bus in (40, 3, 17, 9, 25, 60, 61):
        pp.create_bus(net, 0.4, index=bus)
    pp.create_ext_grid(net, 40, vm_pu=1.02)
    for a, b in ((40, 3), (3, 17), (17, 9), (40, 9), (3, 60), (3, 61)):
        pp.create_line(net, a, b, 0.25, "NAYY 4x150 SE")
    pp.create_switch(net, 9, 3, "l", closed=False)
    pp.create_switch(net, 9, 25, "b")
    net.line.loc[4, "in_service"] = False
    pp.create_load(net, 17, 0.02, 0.005, scaling=0.5, index=8)
    pp.create_load(net, 61, 0.01, index=2)
    pp.create_sgen(net, 25, 0.08, 0.004, sn_mva=0.05, scaling=0.5, index=12)
    pp.create_sgen(net, 25, 0.03, index=5)
    pp.create_sgen(net, 3, 0.02, sn_mva=0.025, min_q_mvar=-0.001, index=7)
    pp.create_sgen(net, 17, 0.5, in_service=False, index=1)
    pp.create_sgen(net, 60, 0.5, index=2)
    return net


@pytest.fixture
def feeder(_feeder):
    """With gaps in its indices, open and closed switches, a dead bus, scaling and a shared bus."""
    return copy.deepcopy(_feeder)


@pytest.fixture
def checked(tmp_path):
    """Imports a network or a source, simulates it, and checks the run without the import."""
    import pandapower

    from dli.grid.checking import check_run

    def check(source, v_max=1.05, max_loading=None, share=None, table=None, **options):
        if not isinstance(source, str):
            pandapower.to_json(source, str(tmp_path / "net.json"))
            source = str(tmp_path / "net.json")
        wanted, pv = Limits(0.95, v_max, max_loading), AddedPv(share, table)
        imported = import_grid(source, tmp_path / "in", wanted, pv, Options(**options))
        dli.simulate(imported.scenario, out=tmp_path / "run")
        shutil.rmtree(tmp_path / "in")
        return imported, check_run(tmp_path / "run")

    return check
