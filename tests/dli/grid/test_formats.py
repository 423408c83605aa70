import numpy as np
import pandapower
import pytest
from scipy.io import savemat

from dli.errors import InputError
from dli.grid.balanced import flow
from dli.grid.balanced.formats import read_grid
from dli.grid.opening import quietly

TABLES = {
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [4, 1, 2, 0, 0, 0, 1, 1, 0, 20, 1, 2, 0],
    ],
    "gen": [[1, 0, 0, 10, -10, 1, 10, 1, 10, -10]],
    "branch": [[1, 4, 0.1, 0.2, 0, 9, 9, 9, 0, 0, 1, -360, 360]],
}
STRUCT = {"version": "2", "baseMVA": 10, **TABLES}
CASE = "function mpc = two\nmpc.baseMVA = 10;\n" + "".join(
    f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
    for name, rows in TABLES.items()
)
KILOWATTS = "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
OHMS = """Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
"""


def assert_is_the_case(path):
    with quietly():
        net = read_grid(str(path))
    assert net.load[["bus", "p_mw"]].to_numpy().tolist() == [[4, 2]]
    # 0.1 p.u. of (20 kV)² / 10 MVA.
    assert net.line.r_ohm_per_km.tolist() == [pytest.approx(4)]


@pytest.mark.parametrize(
    "content",
    [
        CASE.replace("mpc.baseMVA", "% mpc.baseMVA = 100;\nmpc.baseMVA").encode(),
        (CASE + "%{\nmpc.baseMVA = 100;\n%}\n").encode(),
        CASE.replace("mpc.baseMVA", "mpc.baseMVA = 100;\nmpc.baseMVA").encode(),
        CASE.replace(" 0 ", ", 0, ").replace(";\n", "; ").encode(),
        CASE.replace(" 20 ", " ... kV\n 20 ").encode(),
        ("% Tensão\r\n" + CASE).encode("cp1252"),
        CASE.encode("utf-16"),
        (CASE.replace("4 1 2 0", "4 1 2000 0") + KILOWATTS).encode(),
        (CASE.replace("0.1 0.2", "4 8") + OHMS.replace(" * ", "*")).encode(),
        CASE.replace("= 10", "= 30/3").replace(" 20 ", " 40/sqrt(4) ").encode(),
        (CASE + "mpc.bus_name = {'5% up'; 'b'};\nmpc.gencost(:, 1) = 2;\nend\n").encode(),
    ],
    ids=[
        *("comment", "block", "twice", "commas", "continued", "cp1252", "utf-16"),
        *("kilowatts", "ohms", "quotients", "other fields"),
    ],
)
def test_a_script_reads_as_matlab_would_read_it(tmp_path, content):
    (tmp_path / "two.M").write_bytes(content)
    assert_is_the_case(tmp_path / "two.M")


@pytest.mark.parametrize(
    "variables", [{"mpc": STRUCT}, {"two": STRUCT}, STRUCT], ids=["mpc", "named", "loose"]
)
def test_a_workspace_may_hold_the_case_in_any_of_matpowers_ways(tmp_path, variables):
    savemat(tmp_path / "two.MAT", variables, appendmat=False)
    assert_is_the_case(tmp_path / "two.MAT")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no mpc.baseMVA, mpc.bus"),
        (CASE.replace("4 1 2 0", "4 1 2"), "line 5: the row has 12 values"),
        (CASE.replace("= 10", "= 5*k"), r"line 2: '5\*k' is not a number"),
        (CASE.removesuffix(";\n") + " / 2;", "line 10: changes mpc.branch"),
        (CASE + "k = 2; mpc.bus(:, 3) = k;", "line 13: changes mpc.bus"),
        (CASE + "mpc = scale_load(2, mpc);", "line 13: 'mpc = scale_load.*is MATLAB code"),
        (CASE + "add_the_loads", "line 13: 'add_the_loads' is MATLAB code"),
        (CASE + "if 0\nmpc.baseMVA = 1;\nend", "line 14: changes mpc.baseMVA"),
        (CASE + KILOWATTS.replace("1e3", "1e6"), "line 13: changes mpc.bus"),
        (CASE + "PD = 5;\n" + KILOWATTS, "line 14: changes mpc.bus"),
        (CASE + OHMS.replace("1e6;", "1e6; Sbase = 1;"), "line 15: changes mpc.branch"),
        (CASE.replace("1 4 0.1", "1 5 0.1"), "row 1 of mpc.branch names bus 5"),
        (CASE.replace("0.1 0.2", "0 0"), "row 1 of mpc.branch has no impedance"),
        (CASE.replace("4 1 2 0", "4 1 NaN 0"), "row 2, column 3 of mpc.bus"),
        (CASE.replace("4 1 2 0", "1 1 2 0"), "has the bus 1; give each"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_script_that_cannot_be_read_for_certain_says_where(tmp_path, text, message):
    (tmp_path / "two.m").write_text(text)
    with pytest.raises(InputError, match=message):
        read_grid(str(tmp_path / "two.m"))


def test_a_case_without_nominal_voltages_has_the_same_power_flow(tmp_path):
    (tmp_path / "two.m").write_text(CASE.replace(" 20 ", " 0 "))
    with quietly():
        net = read_grid(str(tmp_path / "two.m"))
        flow.solve(net)
    # V⁴ − (1 − 2rP) V² + |z|² P² = 0, with P = 0.2 p.u.
    assert net.res_bus.vm_pu[4] ** 2 == pytest.approx(max(np.roots([1, -0.96, 0.002])))


def test_a_missing_number_is_named_unless_its_element_is_out_of_service(feeder, tmp_path):
    feeder.sgen.loc[[1, 7], "p_mw"] = np.nan
    pandapower.to_json(feeder, str(tmp_path / "net.json"))
    with quietly(), pytest.raises(InputError, match="p_mw of sgen 7 is nan"):
        read_grid(str(tmp_path / "net.json"))
