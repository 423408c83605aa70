import base64
import csv
import json
import shutil

import numpy as np
import opendssdirect
import pytest

import dli
from dli.charts.report import report_sections
from dli.grid.checking import check_run
from dli.grid.importing import Options, import_grid
from dli.grid.linear import Limits
from dli.grid.opendss import circuit, script
from dli.grid.opendss.script import read_archive
from dli.grid.opening import open_grid
from dli.grid.pv import AddedPv
from dli.grid.tables import CONTROLS
from tests.dli.grid.engine import across, solved, voltages_of
from tests.processes import fetch, free_address, progresses, scrape

MASTER = """\
Clear
New Circuit.lane basekv=11 pu=1.02 bus1=head MVAsc3=200 MVAsc1=180
Redirect parts\\Wires.DSS   ! the file's name is in lower case
New Transformer.yard phases=3 windings=2 xhl=4
~ wdg=1 bus=mid conn=delta kv=11 kva=400
~ wdg=2 bus=yard conn=wye kv=0.4 kva=400
New Load.mill bus1=end kv=11 kw=500 pf=0.95 conn=delta model=2
New Load.farm bus1=spur.2 phases=1 kv=6.35 kw=250 pf=0.97
New Load.shed bus1=yard.1 phases=1 kv=0.23 kw=30 pf=0.97
New PVSystem.roof bus1=yard kv=0.4 pmpp=100 kva=110 irradiance=0.8 vmaxpu=1.2
New Generator.weir bus1=end kv=11 kw=200 pf=1 kva=250 vmaxpu=1.2
Set VoltageBases=[11, 0.4]
CalcV
Solve
"""
WIRES = """\
New Linecode.three nphases=3 units=km normamps=200
~ rmatrix=[0.6 | 0.1 0.6 | 0.1 0.1 0.6] xmatrix=[0.7 | 0.3 0.7 | 0.25 0.3 0.7]
New Line.a bus1=head bus2=mid linecode=three length=4 units=km
New Line.b bus1=mid bus2=end linecode=three length=5 units=km
New Line.c bus1=end.2 bus2=spur.2 phases=1 r1=0.9 x1=0.5 length=3 units=km normamps=120
"""
REGULATOR = """\
New Transformer.boost phases=1 buses=[head.1 lifted.1] kvs=[6.35 6.35] kvas=[900 900] xhl=0.01
New RegControl.boost transformer=boost winding=2 vreg=129 band=1 ptratio=52.9
CalcV
"""


@pytest.fixture
def master(tmp_path):
    (tmp_path / "lane" / "parts").mkdir(parents=True)
    (tmp_path / "lane" / "parts" / "wires.dss").write_text(WIRES)
    (tmp_path / "lane" / "master.dss").write_text(MASTER)
    return tmp_path / "lane" / "master.dss"


def own_voltages(*commands):
    """From OpenDSS as a user would run it."""
    engine = solved(MASTER.replace(MASTER.splitlines()[2], WIRES), *commands)
    # The mill is connected in delta.
    names = [*engine.Circuit.AllNodeNames(), "end.1.2", "end.1.3", "end.2.3"]
    return {name: across(engine, name) for name in names}


def numbers(typed_array):
    return np.frombuffer(base64.b64decode(typed_array["bdata"])).tolist()


def column(path, key, value):
    with path.open() as file:
        return {row[key]: float(row[value]) for row in csv.DictReader(file)}


def test_every_phase_is_brought_into_the_band_as_opendss_confirms(master, checked, tmp_path):
    (tmp_path / "pv.csv").write_text("Bus,kW\nSPUR,700\n")
    _, check = checked(str(master), table=tmp_path / "pv.csv")
    assert dli.load_run(tmp_path / "run").ids == ["weir", "pv_spur", "roof"]
    assert check.v_max_before > 1.06
    for time in ("before", "after"):
        p, q = (
            column(tmp_path / "run" / "inverters.csv", "id", name)
            for name in (f"p_{time}_mw", f"q_{time}_mvar")
        )
        places = {"weir": "end kv=11", "roof": "yard kv=0.4", "pv_spur": "spur.2 phases=1 kv=6.35"}
        generators = [
            f"new generator.new_{n} bus1={at} kw={1000 * p[n]} kvar={1000 * q[n]} vmaxpu=2"
            for n, at in places.items()
        ]
        own = own_voltages("disable generator.weir", "disable pvsystem.roof", *generators)
        assert column(tmp_path / "run" / "voltages.csv", "bus", time) == pytest.approx(
            own, abs=1e-6
        )
    assert max(own.values()) == pytest.approx(1.05, abs=1e-5)


def test_a_script_as_it_is_has_opendss_own_voltages(master):
    grid = open_grid(str(master))
    assert voltages_of(grid) == pytest.approx(own_voltages(), abs=1e-6)


@pytest.mark.parametrize("closed_loop", [False, True])
def test_a_phase_out_of_reach_is_named_and_the_others_are_held(
    master, checked, tmp_path, closed_loop
):
    master.write_text(MASTER.replace("MVAsc3=200 MVAsc1=180", "MVAsc3=2e5 MVAsc1=2e5") + REGULATOR)
    done, check = checked(str(master), share=4, closed_loop=closed_loop, max_loading=100)
    assert "lifted.1" in done.notes[0]
    assert "hardly move" in done.notes[0]
    after = column(tmp_path / "run" / "voltages.csv", "bus", "after")
    assert after.pop("lifted.1") > 1.06
    assert max(after.values()) == pytest.approx(1.05, abs=1e-4)
    assert check.curtailed_mw < 0.5 * check.available_mw


def test_a_power_flow_does_not_depend_on_those_before_it(master, tmp_path):
    master.write_text(MASTER + REGULATOR)
    (tmp_path / "day.csv").write_text("load,generation\n1,0\n0.3,1\n")
    used, fresh = (open_grid(str(master), AddedPv(2), str(tmp_path / "day.csv")) for _ in range(2))
    first, second = np.random.default_rng(0).uniform(-0.02, 0, (2, 10))
    used.solve(0, first), used.solve(1, first)
    assert used.solve(1, second).voltages.tobytes() == fresh.solve(1, second).voltages.tobytes()


def test_a_day_is_watched_live_survives_its_plant_and_is_reported(master, spawn, tmp_path):
    (tmp_path / "day.csv").write_text("load,generation\n1,0.2\n0.5,1\n0.5,1\n")
    options = Options(str(tmp_path / "day.csv"), 20, True, model_error=0.2, meter_noise=1e-4)
    path = import_grid(
        str(master), tmp_path / "in", Limits(0.95, 1.05), AddedPv(2), options
    ).scenario
    page, folder = free_address(), tmp_path / "run"
    run = spawn(
        "run", path, "--workers=1", "--out", folder, "--http", page, "--set=control.period=0.1"
    )
    progresses(folder)
    next(child for child in run.children() if "plant" in child.cmdline()).kill()
    charts, metrics = json.loads(fetch(page, "/view"))["charts"], scrape(page)
    run.wait()
    real, simulated = dli.load_run(folder), dli.simulate(path)
    assert "the plant was killed" in run.stderr
    assert real.trajectory.tobytes() == simulated.trajectory.tobytes()

    check_run(folder)
    drawn = real.charts()
    highest = {trace.name: trace.y for trace in drawn["course-v-max"].data}
    assert highest["no control"][-1] > highest["volt-var and volt-watt"][-1] > 1.04
    assert highest["this run"][-1] == pytest.approx(1.05, abs=1e-3)
    assert numbers(charts["voltage_pu"]["data"][0]["y"])[:3] == pytest.approx(
        highest["this run"][:3], abs=1e-3
    )
    assert numbers(charts["loading_percent"]["data"][-1]["y"]) == [100, 100]
    assert metrics["dli_measured_limit", "voltage_pu", "lower"] == 0.95
    assert 0.95 < metrics["dli_measured", "voltage_pu", "lower"] < 1.03
    feeder, baselines, inverters, *_ = report_sections([real])
    assert list(feeder.figures)[:2] == ["feeder-before", "feeder-after"]
    assert [row[0] for row in baselines.tables[0].rows] == list(CONTROLS.values())
    assert "Q after (kvar)" in inverters.tables[0].header


def test_plots_exports_and_shell_commands_are_not_carried_out(
    master, checked, tmp_path, monkeypatch
):
    monkeypatch.chdir(master.parent)
    asked = ["Plot profile", "Export voltages out.csv", "Show currents", "DOScmd mkdir made"]
    master.write_text(MASTER + "\n".join([*asked, "Save circuit", "Set DemandInterval=yes"]))
    before = set(master.parent.rglob("*"))
    done, _ = checked(str(master))
    assert set(master.parent.rglob("*")) == before
    assert "not carried out: plot, export, show, doscmd, save" in done.notes[-1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Wires.DSS", "gone.dss", "line 3: there is no file"),
        ("New Load.mill", "New Lod.mill", "line 7: OpenDSS has no class 'lod'"),
        ("kw=500", "kw=lots", "line 7: OpenDSS says"),
        ("CalcV\n", "", "has no base voltage"),
        ("kw=500 ", "kw=500" + 40 * "\0", "line 7: has zero bytes in a command"),
        ("kw=500", "kw=5\x0000", "line 7: has zero bytes in a command"),
        ("Clear", "Redirect master.dss", "redirects to itself"),
        ("New Generator", "! New Generator", "only one controllable generator, roof.*--pv-share"),
    ],
)
def test_a_script_that_cannot_be_used_says_where(master, old, new, message):
    master.write_text(MASTER.replace(old, new))
    with pytest.raises(dli.InputError, match=message):
        open_grid(str(master))


def test_shorthand_variables_and_data_files_mean_what_they_do_to_opendss(master, tmp_path):
    """The archive of the script must do without the user's folder."""
    (master.parent / "parts" / "shape.csv").write_text("0.5\n0.25\n")
    master.write_text(
        MASTER
        + "var @more=650\nLoad.mill.kW=@more\nSelect Load.farm\nkw=300\nDisable Load.shed\n"
        + "New Loadshape.a npts=2 interval=1 mult=(file=Parts\\Shape.csv)\n"
        + "New Loadshape.b npts=2 interval=1 csvfile=parts/shape.csv action=dblsave\n"
    )
    grid = open_grid(str(master))
    own = own_voltages("edit load.mill kw=650", "edit load.farm kw=300", "disable load.shed")
    assert voltages_of(grid) == pytest.approx(own, abs=1e-6)
    assert "not carried out: loadshape action" in grid.assumptions(0.95, 1.05)[-1]

    grid.save(tmp_path / "saved.zip")
    shutil.rmtree(master.parent)
    engine = opendssdirect.dss.NewContext()
    circuit.build(engine, read_archive(tmp_path / "saved.zip"))
    for shape in "ab":
        engine.LoadShape.Name(shape)
        assert list(engine.LoadShape.PMult()) == [0.5, 0.25]


def test_what_the_agents_do_not_control_in_a_script_is_named(master):
    master.write_text(
        MASTER
        + "New Line.d bus1=end bus2=barn r1=0.5 x1=0.5 length=1\n"
        + "New Storage.cell bus1=barn kv=11 kwrated=50 kwhrated=100\n"
        + "New Capacitor.bank bus1=barn kv=11 kvar=50\n"
        + "New CapControl.bank capacitor=bank element=line.d type=current on=500 off=400\n"
        + "New Load.island bus1=island kv=11 kw=5\nCalcV\n"
    )
    notes = "\n".join(open_grid(str(master)).assumptions(0.95, 1.05))
    for note in (
        "act before the agents do, and not after: capcontrol.bank",
        "the agents do not control storage.cell",
        "default rating of 400 A is used for line d;",
        "no supply reaches bus island",
        "100% is 110% of the nameplate kVA for transformer yard",
    ):
        assert note in notes


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("var @at=end\nLoad.farm.bus1=@AT.3", "Load.farm.bus1=end.3"),
        ('var @a=end @b=@a\nEdit Load.farm bus1="@b.1"', "Load.farm.bus1=end.1"),
        ("var @p=200\nEdit Load.farm kw=(@p 2 *)", "Load.farm.kw=400"),
        ("var @v=0.41\nEdit Transformer.yard kvs=[11, @v]", "Transformer.yard.kvs=[11 0.41]"),
        ("var @it=Load.farm\nEdit @it kw=20", "Load.farm.kw=20"),
        ("Edit Load.farm kw=(300) , pf=0.5", "Load.farm.kw=300"),
        ("Edit Load.farm kw=300\0\n\0\n! a\0b\n~ pf=0.9\0\0", "Edit Load.farm kw=300 pf=0.9"),
        ("New Loadshape.m\udcfchle npts=1 mult=[1] ! \udce9", ""),
    ],
)
def test_a_line_means_what_it_does_to_opendss(master, written, meant):
    master.write_text(MASTER + written, errors="surrogateescape")
    assert voltages_of(open_grid(str(master))) == pytest.approx(own_voltages(meant), abs=1e-6)


def test_an_import_that_differs_from_the_engines_own_reading_is_refused(master, monkeypatch):
    master.write_text(MASTER + "var @at=end\nLoad.farm.bus1=@at.3")
    monkeypatch.setattr(script._Reader, "_resolved", lambda self, value: value)
    with pytest.raises(dli.InputError, match="otherwise than OpenDSS does, at bus"):
        open_grid(str(master))


@pytest.mark.parametrize("mode", ["static", "time", "event", "multirate", "off"])
def test_regulators_settle_in_every_control_mode_but_off(master, mode):
    master.write_text(MASTER.replace("Solve\n", "") + REGULATOR + f"Set ControlMode={mode}")
    own = solved(
        MASTER.replace(MASTER.splitlines()[2], WIRES),
        REGULATOR,
        "set controlmode=off" * (mode == "off"),
    )
    lifted = voltages_of(open_grid(str(master)))["lifted.1"]
    assert lifted == pytest.approx(across(own, "lifted.1"), abs=1e-6)
    assert (lifted > 1.06) == (mode != "off")


def test_what_an_import_changes_in_a_script_is_named(master):
    master.write_text(MASTER + "Edit Generator.weir kw=2000 kva=2500 model=2,, pf=0.5")
    notes = "\n".join(open_grid(str(master)).assumptions(0.95, 1.05))
    assert "what follows an empty value in master.dss, line 15" in notes
    assert "the same power on each of their phases, which moves a voltage by 0.00" in notes
