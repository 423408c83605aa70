import json
import shlex
import sys
from pathlib import Path

import pandapower
import pytest
from typer.testing import CliRunner

import dli
from dli_cli.main import build_app


def grid(*words):
    words = ["grid", *map(str, words)]
    return CliRunner().invoke(build_app("grid"), words, catch_exceptions=False).stdout


def test_a_run_that_stopped_early_shows_in_the_check(feeder, tmp_path):
    source = tmp_path / "ñ {{a}}: #1.json"
    pandapower.to_json(feeder, str(source))
    path = json.loads(grid("import", source, "--out", tmp_path, "--json"))["scenario"]
    scenario = dli.load(path, {"control.steps": 1})
    assert scenario.name == source.stem
    dli.simulate(scenario, out=tmp_path / "run")
    found = json.loads(grid("check", tmp_path / "run", "--json"))
    assert found["v_max_after"] > 1.06
    assert found["optimality_gap"] > 0.9
    assert f"{found['v_max_after']:.4f}" in grid("check", tmp_path / "run")


def test_a_run_of_another_kind_is_refused(tmp_path):
    dli.simulate(Path(__file__).parents[3] / "examples" / "paper-b.yaml", out=tmp_path)
    with pytest.raises(dli.InputError, match="has no grid"):
        grid("check", tmp_path)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(dli.InputError, match=r"pandapower.*install dli-assembly\[grid\]"):
        grid("import", "net.json", "--out", "unused")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model-error", 20], "--model-error: is 20; give a share"),
        (["--meter-noise", 0.001], "needs --closed-loop"),
        (["--max-loading", 0.9], "give percent"),
        (["--pv-share", 0], "positive factor"),
    ],
)
def test_an_option_that_cannot_be_meant_is_refused(tmp_path, options, message):
    with pytest.raises(dli.InputError, match=message):
        grid("import", "net.json", "--out", tmp_path, *options)


def test_an_import_shows_the_uncontrolled_feeder_and_the_next_command(feeder, tmp_path):
    pandapower.to_json(feeder, str(tmp_path / "net.json"))
    printed = grid("import", tmp_path / "net.json", "--out", tmp_path / "my feeder")
    pandapower.runpp(feeder, numba=False)
    assert f"to {feeder.res_bus.vm_pu.max():.4f} p.u., uncontrolled" in printed
    *command, path = shlex.split(printed.splitlines()[-1])
    assert (command, len(dli.load(path).ids)) == (["next:", "dli", "run"], 3)
