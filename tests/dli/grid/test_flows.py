"""The repeated power flow and the local curves, against pandapower's own power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from dli.grid.balanced import flow
from dli.grid.balanced.generators import enlist
from dli.grid.balanced.network import BalancedGrid
from dli.grid.baselines import LocalCurves
from dli.grid.opening import quietly
from dli.grid.ratings import limits_table


def grid_of(net):
    with quietly():
        flow.solve(net)
        return BalancedGrid(net, enlist(net, flow.supplied_buses(net), {}))


def solved_by_pandapower(net, grid, period, u):
    flow.set_powers(net, grid.profile[period])
    own = net.sgen.index[net.sgen.dli_agent != ""].sort_values()
    net.sgen.loc[own, "p_mw"] += u[0::2]
    net.sgen.loc[own, "q_mvar"] = [each.q_mvar for each in grid.generators] + u[1::2]
    with quietly():
        pp.runpp(net, numba=False)


@pytest.mark.parametrize("kind", ["awkward", "voltage-dependent", "multivoltage"])
def test_a_power_flow_with_other_powers_is_pandapowers(feeder, kind):
    # This has a three-winding transformer, an impedance, extended wards and a regulating machine.
    net = pandapower.networks.example_multivoltage() if kind == "multivoltage" else feeder
    if kind != "multivoltage":
        pp.create_storage(net, 17, 0.004, 1, scaling=0.5)
        net.load["const_z_p_percent"] = 50.0 * (kind == "voltage-dependent")
    grid, random = grid_of(net), np.random.default_rng(0)
    steady = flow.powers_of(net)
    grid.profile = steady * random.uniform(0.3, 1.1, (1, len(steady)))
    u = random.uniform(-0.3, 0, 2 * len(grid.generators)) * grid.available(0).repeat(2)
    with quietly():
        reading = grid.solve(0, u)
    solved_by_pandapower(net, grid, 0, u)
    np.testing.assert_allclose(reading.voltages, net.res_bus.vm_pu.dropna().sort_index(), atol=1e-6)
    loadings = grid.layout.by_branch(reading.loadings)
    assert np.isfinite(loadings).sum() >= 4
    for (name, _, _), loading in zip(grid.layout.branches, loadings, strict=True):
        table, index = name.split()
        if table in ("line", "trafo", "trafo3w") and np.isfinite(loading):
            expected = net[f"res_{table}"].loading_percent[int(index)]
            assert loading == pytest.approx(expected, abs=1e-2), name


def test_the_local_curves_rest_on_the_standards_curves(feeder):
    feeder.ext_grid.vm_pu, feeder.sgen["min_q_mvar"] = 1.035, np.nan
    grid = grid_of(feeder)
    grid.profile = flow.powers_of(feeder)[np.newaxis]
    u = LocalCurves(grid, limits_table(grid)[0]).decide(0, grid.solve())
    solved_by_pandapower(feeder, grid, 0, u)
    voltages = feeder.res_bus.vm_pu[[25, 3, 25]].to_numpy()
    assert 1.02 < voltages[1] < 1.06 < voltages[0] < 1.08
    p, q = feeder.res_sgen.loc[[5, 7, 12]].to_numpy().T
    ratings = np.array([0.03, 0.025, 0.05])
    np.testing.assert_allclose(q, -0.44 * ratings * (voltages - 1.02) / 0.06, atol=1e-6)
    # The last has panels of 0.08 MW, scaled by a half, on an inverter of 0.05 MVA.
    allowed = np.minimum(
        [0.03, 0.02, 0.04], np.array([0.03, 0.02, 0.05]) * (1.10 - voltages) / 0.04
    )
    np.testing.assert_allclose(p, allowed, atol=1e-6)
