import importlib
import pickle
import sys

import pytest

import dli

SCENARIO = """
agents: {count: 2}
graph: {kind: path}
problem: {kind: python, entry: 'ENTRY:build'}
assembly: {method: flood}
control: {steps: 1, eta: 1}
"""
TANK = "class Tank:\n    level = 1.0\n"
# Protocol 0 of a `tank.Tank` whose level is 4.
PICKLED = b"ccopy_reg\n_reconstructor\n(ctank\nTank\nc__builtin__\nobject\nNtR(dVlevel\nF4.0\nsb."


def project(folder, imports, goal, entry="site_plan.py", **files):
    for name, text in files.items():
        path = folder / f"{name.replace('__', '/')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (folder / entry).write_text(
        f"import dli\n{imports}\ndef build():\n    return dli.problem(lambda i, u: u[i] - {goal})\n"
    )
    (folder / "s.yaml").write_text(SCENARIO.replace("ENTRY", entry))
    return folder / "s.yaml"


def test_a_pickle_loads_and_its_module_travels_with_the_run(tmp_path):
    (tmp_path / "tank.pkl").write_bytes(PICKLED)
    load = "import pickle, pathlib\nsaved = pickle.loads(pathlib.Path('tank.pkl').read_bytes())"
    path, before = project(tmp_path, load, "saved.level", tank=TANK), list(sys.path)
    assert dli.simulate(path, out=tmp_path / "run").u.tolist() == [4, 4]
    assert dli.simulate(tmp_path / "run/scenario.yaml").u.tolist() == [4, 4]
    assert (sys.path, "tank" in sys.modules) == (before, False)


def test_the_callers_own_import_of_the_same_file_is_left_alone(tmp_path, monkeypatch):
    path = project(tmp_path, "import tank", "tank.Tank.level", tank=TANK)
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("tank")
    try:
        (tmp_path / "tank.py").write_text(TANK.replace("1.0", "2.0"))
        assert dli.simulate(path).u.tolist() == [2, 2]
        assert pickle.loads(pickle.dumps(mine.Tank())).level == 1
    finally:
        del sys.modules["tank"]


@pytest.mark.parametrize("name", ["operator", "yaml", "orchestrator", "colorsys"])
def test_a_module_with_a_librarys_name_is_the_users_for_the_user_alone(tmp_path, name):
    path = project(tmp_path, f"import {name}", f"{name}.GOAL", "code.py", **{name: "GOAL = 3"})
    assert dli.simulate(path).u.tolist() == [3, 3]
    assert not hasattr(importlib.import_module(name), "GOAL")


@pytest.mark.parametrize(
    ("imports", "goal"),
    [
        ("from . import tank", "tank.Tank.level"),
        ("from .tank import Tank", "Tank.level"),
        ("import parts.pump", "parts.pump.Tank.level"),
        ("from parts.valve import pump", "pump.Tank.level"),
        ("import importlib\ntank = importlib.import_module('tank')", "tank.Tank.level"),
    ],
)
def test_each_way_to_import_a_neighbouring_module(tmp_path, imports, goal):
    parts = {"parts__pump": "from ..tank import Tank", "parts__valve": "from . import pump"}
    path = project(tmp_path, imports, goal, "plan.v2.py", tank=TANK, **parts)
    assert dli.simulate(path).u.tolist() == [1, 1]
