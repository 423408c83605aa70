import csv
import shutil

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import dli
from dli.grid.importing import Options, import_grid
from dli.grid.linear import Limits
from dli.grid.opening import open_grid
from dli.grid.pv import AddedPv

CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
1 3 0 0 0 0 1 1.02 0 20 1 1.1 0.9;
4 1 0.2 0.05 0 0 1 1 0 20 1 1.1 0.9;
7 2 0.1 0 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [
1 0 0 10 -10 1.02 10 1 10 -10 0 0 0 0 0 0 0 0 0 0 0;
4 2 0 1 -1 1 2.5 1 2 0 0 0 0 0 0 0 0 0 0 0 0;
7 2 0 1 -1 1.08 2.5 1 2 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
1 4 0.1 0.1 0 9 9 9 0 0 1 -360 360;
4 7 0.1 0.1 0 9 9 9 0 0 1 -360 360;
];
"""


@pytest.mark.parametrize(
    ("code", "agents", "before"),
    [("1-LV-rural1--2-no_sw", 8, 1.059), ("1-MV-rural--2-no_sw", 102, 1.070)],
)
def test_simbench_feeders_end_in_the_band_and_near_the_optimum(
    checked, tmp_path, code, agents, before
):
    imported, check = checked(f"simbench:{code}")
    assert (imported.agents, round(check.v_max_before, 3)) == (agents, before)
    assert 0.95 <= check.v_min_after < check.v_max_after <= 1.05001
    assert check.optimality_gap <= 1e-6
    run = dli.load_run(tmp_path / "run")
    assert run.status == "converged"
    assert run.steps["objective"][:15][-1] == pytest.approx(check.objective_central, rel=1e-6)


def test_an_awkward_feeder_is_honoured_and_the_check_is_pandapowers(feeder, checked, tmp_path):
    _, check = checked(feeder)
    scenario = dli.load(tmp_path / "run" / "scenario.yaml")
    assert scenario.ids == ("sgen5", "sgen7", "sgen12")
    assert scenario.graph.edges == ((0, 1), (0, 2), (1, 2))
    pp.runpp(feeder, numba=False)
    before = feeder.res_bus.vm_pu.dropna().sort_index()
    powers = dli.load_run(tmp_path / "run").u.reshape(3, 2) + np.array(
        [[0.03, 0], [0.02, 0], [0.04, 0.002]]
    )
    assert (np.hypot(*powers.T) <= np.array([0.03, 0.025, 0.05]) + 1e-12).all()
    assert powers[1, 1] == pytest.approx(-0.001)
    feeder.sgen.loc[[5, 7, 12], ["p_mw", "q_mvar", "scaling"]] = np.column_stack(
        [powers, np.ones(3)]
    )
    pp.runpp(feeder, numba=False)
    after = feeder.res_bus.vm_pu[before.index]
    with (tmp_path / "run" / "voltages.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["bus", "before", "after", "v_min", "v_max"]
    expected = np.column_stack([before.index, before, after])
    np.testing.assert_allclose(np.array(rows, float)[:, :3], expected, atol=1e-7)
    assert check.v_max_before > 1.07
    assert check.v_max_after == pytest.approx(after.max()) == pytest.approx(1.05, abs=1e-5)
    assert check.curtailed_mw == pytest.approx(0.09 - powers[:, 0].sum())


def test_an_overload_is_warned_of_and_held_on_request(feeder, checked, tmp_path):
    feeder.line.loc[0, "max_i_ka"] = 0.06
    imported, free = checked(feeder)
    assert "add --max-loading 100" in imported.notes[0]
    assert free.loading_max_after > 120
    assert f"line 0 at {free.loading_max_after:.1f}%" in free.warnings[0]
    shutil.rmtree(tmp_path / "run")
    _, held = checked(feeder, max_loading=90)
    assert (held.loading_max_after, held.warnings) == (pytest.approx(90, abs=0.01), ())


def test_sensitivities_are_the_power_flows_derivatives(feeder, tmp_path):
    pp.create_gen(feeder, 61, 0.01, vm_pu=1.03, controllable=False)
    pp.to_json(feeder, str(tmp_path / "net.json"))
    grid = open_grid(str(tmp_path / "net.json"))
    pairs = [(grid.solve(0, u), grid.solve(0, -u)) for u in 1e-4 * np.eye(6)]
    grid.solve()
    for slopes, name in zip(grid.sensitivities(True), ("voltages", "currents"), strict=True):
        differences = [(getattr(a, name) - getattr(b, name)) / 2e-4 for a, b in pairs]
        np.testing.assert_allclose(slopes.T, differences, atol=1e-3)


def test_the_lower_limit_holds_on_the_cigre_feeder(checked):
    _, check = checked(pandapower.networks.create_cigre_network_mv("all"))
    assert check.v_min_before < 0.945
    assert check.v_min_after >= 0.94999
    assert check.optimality_gap <= 0.01


def test_feeders_with_separate_supplies_make_one_graph(feeder, checked):
    feeder.line.loc[1, "in_service"] = False
    pp.create_ext_grid(feeder, 17, vm_pu=1.04)
    imported, check = checked(feeder)
    assert imported.agents == 3
    assert check.v_max_after <= 1.05001 < check.v_max_before


def test_a_matpower_case_keeps_its_bus_numbers_and_its_regulator_becomes_an_agent(
    checked, tmp_path
):
    (tmp_path / "three.m").write_text(CASE)
    _, check = checked(str(tmp_path / "three.m"))
    agents = dli.load(tmp_path / "run" / "scenario.yaml").agents
    assert [(agent.id, agent.bus) for agent in agents] == [("sgen0", "4"), ("gen0", "7")]
    assert check.v_max_before == pytest.approx(1.08)
    assert check.v_max_after <= 1.05001


def test_an_excel_file_inside_the_band_is_left_alone(feeder, checked, tmp_path):
    pp.to_excel(feeder, str(tmp_path / "net.xlsx"))
    imported, check = checked(str(tmp_path / "net.xlsx"), v_max=1.2)
    assert "nothing to correct" in imported.notes[0]
    assert (check.curtailed_mw, check.optimality_gap) == (0, 0)


def test_a_band_out_of_reach_is_said(feeder, checked):
    imported, check = checked(feeder, v_max=1.01)
    assert "cannot hold the band" in imported.notes[0]
    assert check.v_max_after == pytest.approx(1.02)


@pytest.mark.parametrize("kind", ["file", "day"])
def test_the_baseline_follows_a_profile(feeder, checked, tmp_path, kind):
    (tmp_path / "day.csv").write_text("time,generation,load\n06:00,0,1\n12:00,1,1\n18:00,0.8,1\n")
    times = ["31.12.2015 23:00", *(f"01.01.2016 {hour}:00" for hour in (10, 11, 12))]
    feeder["profiles"] = {"renewables": pd.DataFrame({"time": times, "PV1": [9, 0, 1, 0.8]})}
    feeder.sgen["profile"] = "PV1"
    _, check = checked(
        feeder, profile=str(tmp_path / "day.csv") if kind == "file" else "2016-01-01"
    )
    pp.runpp(feeder, numba=False)
    assert (check.periods, check.available_mw) == (3, pytest.approx(0.09 * 1.8 / 3))
    assert check.v_max_before == pytest.approx(feeder.res_bus.vm_pu.max())
    assert check.v_max_after <= 1.05001
    assert check.optimality_gap <= 0.01


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("sgen", "in_service", False, "nothing to control"),
        ("sgen", "bus", 40, "nothing to control"),
        ("sgen", "controllable", [True, False, False, False, False], "only one.*sgen12"),
        ("load", "p_mw", 50.0, "does not converge"),
        ("ext_grid", "in_service", False, "power flow fails"),
    ],
)
def test_a_grid_that_cannot_work_says_why(feeder, checked, tmp_path, table, column, value, message):
    feeder[table][column] = value
    with pytest.raises(dli.InputError, match=f"net.json: .*{message}"):
        checked(feeder)
    assert not (tmp_path / "in").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", "[1]", "cannot be read as a grid"),
        ("a.xlsx", "text", "cannot be read as a grid"),
        ("a.p", "", "no grid that dli reads"),
        ("a.m", CASE + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\n", "savecase"),
        ("scenario.yaml", "mine", "exists already"),
    ],
    ids=lambda value: value[:12],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(dli.InputError, match=message):
        import_grid(str(tmp_path / name), tmp_path, Limits(0.95, 1.05), AddedPv(), Options())
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_added_pv_follows_the_grids_own_sun(feeder, tmp_path):
    times = [f"01.01.2016 {hour}:00" for hour in ("03", "12")]
    feeder["profiles"] = {"renewables": pd.DataFrame({"time": times, "PV1": [0, 0.5]})}
    pp.to_json(feeder, str(tmp_path / "net.json"))
    (tmp_path / "pv.csv").write_text("bus,kw\n17,10\n")
    grid = open_grid(str(tmp_path / "net.json"), AddedPv(None, tmp_path / "pv.csv"), "2016-01-01")
    added = [generator.id for generator in grid.generators].index("pv17")
    assert [grid.available(period)[added] for period in (0, 1)] == pytest.approx([0, 0.005])


def test_what_the_import_assumes_or_ignores_is_named(feeder, tmp_path):
    pp.create_storage(feeder, 17, 0.001, 0.01, index=6)
    pp.create_asymmetric_load(feeder, 17, p_a_mw=0.001)
    pp.create_gen(feeder, 61, 0.001, vm_pu=1.03, controllable=False, index=4)
    pp.control.ConstControl(feeder, "load", "p_mw", 8)
    pp.set_user_pf_options(feeder, trafo_model="pi")
    pp.to_json(feeder, str(tmp_path / "net.json"))
    notes = "\n".join(open_grid(str(tmp_path / "net.json")).assumptions(0.95, 1.05))
    for note in (
        "controllers are not run (ConstControl)",
        "the three phases of each asymmetric_load are added up",
        "the agents do not control storage 6",
        "gen 4 holds its voltage",
        "options stored in the file: trafo_model=pi",
    ):
        assert note in notes
