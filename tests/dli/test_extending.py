"""A package outside dli adds a solver, a problem kind or a method through entry points."""

import os
import subprocess
import sys

import pytest

import dli
from tests.manual import blocks, follow, shell

PAGE = "docs/extending.md"
MORE = '''
from dli.extend import Outcome, Solver
from dli.methods.flood import Flood


class Gossip(Flood):
    """Flooding under another name."""


class Talkative(Solver):
    def step(self, context, state):
        return Outcome(context.decision, [1, 2])
'''


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The page's package, installed by pip where only the processes of these tests look."""
    folder = tmp_path_factory.mktemp("plugin")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder / "site"), prepend=os.pathsep)
        follow(PAGE, folder, lambda text: text.replace("install .", "install --target site ."))
        yield folder


def other_package(folder, name, entry_points):
    (folder / "more.py").write_text(MORE)
    (info := folder / f"{name}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(entry_points)


def complaint(installed, folder, *settings):
    path = os.pathsep.join([str(folder), os.environ["PYTHONPATH"]])
    command = [sys.executable, "-m", "dli_cli", "simulate", installed / "market.yaml"]
    done = subprocess.run(
        [*command, *(f"--set={each}" for each in settings)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode
    return " ".join((done.stdout + done.stderr).split())


def test_the_manuals_package_is_short_and_solves_its_problem_on_real_processes(installed):
    package = [text for _, title, text in blocks(PAGE) if title.endswith((".py", ".toml"))]
    assert len("".join(package).splitlines()) < 60
    run = dli.load_run(installed / "market")
    assert (run.status, run.summary["settings"]["solver"]) == ("converged", "ascent")
    assert run.u == pytest.approx([2, 3, 7])
    assert run.prices == pytest.approx([1])
    shell("dli simulate market.yaml --out simulated", installed)
    assert dli.load_run(installed / "simulated").trajectory.tobytes() == run.trajectory.tobytes()


def test_an_added_method_gets_a_plan_and_runs_on_real_processes(installed, tmp_path):
    other_package(tmp_path, "more", "[dli.methods]\ngossip = more:Gossip\n")
    shell("dli init paper-b", tmp_path)
    for method in ("gossip", "flood"):
        command = f"dli run paper-b.yaml --set assembly.method={method} --out {method}"
        shell(command, tmp_path, PYTHONPATH=f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}")
    added, own = (dli.load_run(tmp_path / method) for method in ("gossip", "flood"))
    assert added.summary["settings"]["method"] == "gossip"
    assert added.trajectory.tobytes() == own.trajectory.tobytes()


@pytest.mark.parametrize(
    ("entry", "settings", "message"),
    [
        ("ascent = more:Talkative", [], "two packages register 'ascent' in dli.solvers"),
        ("mine = more:Absent", ["control.solver=mine"], "(more:Absent) cannot be loaded"),
        ("mine = more:Talkative", ["control.solver=mine"], "a message of 2 values, and 0 are due"),
        ("mine = more:Talkative", ["control.solver=splitting"], "`splitting` cannot solve this"),
        ("mine = more:Talkative", ["control.solver=assent"], "did you mean 'ascent'?"),
        ("mine = more:Talkative", ["assembly.rounds=1"], "needs exact sums"),
        ("mine = more:Talkative", ["assembly.method=chebyshev"], "needs exact sums"),
        ("mine = more:Talkative", ["runtime.barrier=none", "control.period=1"], "needs exact sums"),
    ],
)
def test_a_part_that_cannot_be_used_is_named(installed, tmp_path, entry, settings, message):
    other_package(tmp_path, "more", f"[dli.solvers]\n{entry}\n")
    assert message in complaint(installed, tmp_path, *settings)
